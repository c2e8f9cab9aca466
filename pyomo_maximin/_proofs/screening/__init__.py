"""Enumerate an integer X, and clear most of its points by certificates in place of LP solves."""
