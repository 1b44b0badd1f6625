"""From a feeder to a network: power flow, joining, islanding and Kron reduction."""
