"""The tolerances on which a status rests. Each says what it is relative to.

None is relative to a bound, a big-M or a penalty that plays no part at the point in hand: presolve removes those, and
what is left is measured by its terms at that point. A number that only steers a search, such as the length of a turn,
stands beside the code that it steers.
"""

#: Of the sizes of the terms of a sum: all that may be left where they cancel exactly.
CANCELLED = 1e-14
#: Of the sizes of the terms of a computed value: its rounding error. Two data this close are the same datum.
ROUNDING = 1e-12
#: Of a row's terms at the point, or of 1 in the scaled LP: by how much a feasible point may miss the row.
FEASIBLE = 1e-9
#: Of the terms in use at a point: how closely a separate solve must agree before the point counts as verified.
VERIFIED = 1e-8
#: Of 1 in the scaled rows: a violation up to this may be rounding, and one above it is real.
NEGLIGIBLE = 1e-7
#: Of 1: how far from a whole number an engine's integer may be.
INTEGRAL = 1e-6
#: In a form's scaled units: the largest coefficient on an integer with which `INTEGRAL` still leaves a row its meaning.
LARGEST = 1e6
#: In a form's scaled units: the engines' tolerances at first, and once an answer has failed its check.
HIGHS, SCIP, TIGHT = INTEGRAL, NEGLIGIBLE, FEASIBLE
#: An engine takes a number of 1e20 as infinite, so no finite datum that it is given may reach this.
HUGE = 1e19
