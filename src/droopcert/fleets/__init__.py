"""Studies of many feeders, in parallel."""
