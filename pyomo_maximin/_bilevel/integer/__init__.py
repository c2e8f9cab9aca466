"""A leader with its own objective, whose follower has integer variables."""
