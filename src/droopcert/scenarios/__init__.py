"""Contingencies, profiles and their ranking, for both models."""
