"""The full model: devices on a circuit with dynamics, its certificate and its studies."""
