"""One module a method, behind `check` and `design`."""
