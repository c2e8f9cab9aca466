"""Evaluate the points of a leader with an objective of its own."""
