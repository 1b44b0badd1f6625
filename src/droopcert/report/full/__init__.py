"""Results of the full model, in words and as JSON."""
