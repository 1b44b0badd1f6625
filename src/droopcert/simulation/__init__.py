"""Events, traces and outcomes of a simulation, for both models."""
