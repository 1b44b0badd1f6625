"""Results of the angle model, in words and as JSON."""
