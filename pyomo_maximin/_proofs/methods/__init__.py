"""The ways to prove, one to a file."""
