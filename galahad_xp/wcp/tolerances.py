"""The numbers that several parts of the iteration share. The judge has its own."""

TREND = 1e3
"""A slack that has changed by this factor is worth a look."""
FAR = 1e6
"""A bound that is so many units away says nothing about the part of the set that is near."""
TRACE = 1e-8
"""The share of the target that an open side keeps, which holds the point at a moderate size."""
NOISE = 1e-13
"""The share of its terms that rounding leaves in the result of a projection."""
PRIMAL = 1e-9
"""The share of their terms to which the rows hold at the end."""
DUAL = 1e-9
"""The same for the dual equations."""
SPARE = 1e-3
"""The share of its tolerance that the rows' residual must reach while it still falls."""
CENTRED = 1e-7
"""How near the products come to their target, as a share of it."""
