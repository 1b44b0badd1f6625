"""Arguments in, results out, no mathematics."""
