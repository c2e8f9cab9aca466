"""The problem as arrays: immutable, picklable, and free of Pyomo."""
