"""A study in the full model: one droop for every time step and outage."""
