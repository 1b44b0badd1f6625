"""Proof format 2: the load steps of the full model, and their verifier."""
