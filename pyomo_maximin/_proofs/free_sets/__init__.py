"""Proofs for an integer follower, which cut from the high-point relaxation the sets in which its y is not optimal.

Those are the *bilevel-free sets* of Fischetti, Ljubic, Monaci and Sinnl (2017). `trials` serves both ways to use them.

- The `tree` branches on the sets in the `pools`. `space` lays out its arrays, `propagation` and `penalties` narrow a
  node, and `choice` picks the split.
- The `master` holds a disjunction for each known reply, with `escapes`, `continuous` and `strengthening` to state them
  and `alternatives` to write them into a MILP.
"""
