"""The small-gain certificate of the full model. Its proof is in docs/small-gain.md."""
