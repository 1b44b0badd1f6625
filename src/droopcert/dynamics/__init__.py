"""The equations of motion: simulation, events, modes and the model's validity."""
