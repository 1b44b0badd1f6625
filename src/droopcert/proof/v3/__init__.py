"""Proof format 3: load steps, proved on a linear system and a list of nonlinear operations."""
