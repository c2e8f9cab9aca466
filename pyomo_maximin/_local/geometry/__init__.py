"""Where x may go, and where it starts."""
