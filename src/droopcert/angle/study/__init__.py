"""A study in the angle model: one set of settings for every time step and outage."""
