"""Proof format 2, which is read and translated into format 3 but no longer written."""
