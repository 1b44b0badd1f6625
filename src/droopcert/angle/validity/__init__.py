"""Tests of the assumptions behind the angle model's certificates."""
