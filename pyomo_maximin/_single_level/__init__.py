"""The game as one problem: its exact single-level forms, and the engines that solve them."""
