"""A leader with an objective of its own, over a follower whose problem is an LP."""
