"""Proofs for an integer follower under a leader's own objective, by cutting away where its y is not optimal."""
