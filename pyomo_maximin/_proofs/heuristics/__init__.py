"""The heuristics that supply a proof's incumbents, one to a file."""
