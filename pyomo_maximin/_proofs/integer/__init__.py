"""Planes above Phi from the replies of an integer follower, and where each is valid."""
