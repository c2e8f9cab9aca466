"""Structure that a proof can use: moves that only hurt the follower, and independent blocks of its problem."""
