"""The proof file and its verifier, which imports neither solvers nor certificates."""
