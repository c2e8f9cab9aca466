"""The classes of problem: what the leader wants, and what the follower solves."""

from enum import Flag, auto


class Kind(Flag):
    """In a game the outer player maximises the follower's value. In a bilevel problem it has its own objective."""

    LP_GAME = auto()
    INTEGER_GAME = auto()
    CONVEX_GAME = auto()
    LP_BILEVEL = auto()
    INTEGER_BILEVEL = auto()
    CONVEX_BILEVEL = auto()

    GAME = LP_GAME | INTEGER_GAME | CONVEX_GAME
    BILEVEL = LP_BILEVEL | INTEGER_BILEVEL | CONVEX_BILEVEL
    ANY = GAME | BILEVEL
