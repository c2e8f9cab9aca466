"""The one table of plugins, and the heuristics and ways to prove that it lists."""
