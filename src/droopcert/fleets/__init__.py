"""Work in other processes: the runner of a fleet, its results folder, and the executors."""
