"""Bounds on the inner multipliers, each derived from one kind of structure and never guessed."""
