"""Numerical methods on plain arrays, with no power-system words."""
