"""Bounds that take one LP, so that a search which ends at its limit still has one."""
