"""Contingencies, profiles, their ranking and the contingency analysis, for both models."""
