"""The ways in and out: the solver, its options and results, Phi, and the transformation."""
