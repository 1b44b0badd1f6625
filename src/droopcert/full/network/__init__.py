"""The circuit of the full model, and its reduction to the devices' ports."""
