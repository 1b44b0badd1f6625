"""Each kind of device in one file: its parameters, its states, its limits and its equations."""
