"""The certificates: one module a method, behind the interface in `method`."""
