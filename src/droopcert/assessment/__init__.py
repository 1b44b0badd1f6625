"""The islanding study: every test of `check`, `study` and `simulate` that an island must pass."""
