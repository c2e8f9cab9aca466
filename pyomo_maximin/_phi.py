"""Phi as an object."""


class Phi:
    """To be written."""
