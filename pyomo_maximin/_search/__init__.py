"""Ways to search X: one local run, many of them, or an exact reformulation."""
