"""The game as one problem: its exact dual and KKT reformulations."""
