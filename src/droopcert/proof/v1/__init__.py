"""Proof format 1: the angle model's regions, and their verifier."""
