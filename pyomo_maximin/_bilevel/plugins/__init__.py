"""The heuristic and the ways to prove for a bilevel problem, one to a file."""
