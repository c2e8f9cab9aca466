"""Phi and its derivatives at any x, from a warm HiGHS instance."""
