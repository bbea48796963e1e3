"""CLLS: linear least squares under general linear constraints.

It is the engine of `lsq` on a region that has `Rows`, with the same driver and judge. `fit` goes down the `route`. The
methods in `reductions` pose bounded fits for the `engine`, while `pivoting` and `interior` factorize the `equations`.
`plain` recognises rows that need none of them, and `proofs` shows why a problem has no solution.

A *side* is a finite bound on an entry of v = (x, C x), and w = (z, y) are the multipliers of v.
"""

from galahad_xp.clls.control import Control
from galahad_xp.clls.result import Result
from galahad_xp.clls.solver import solve, solve_gram

__all__ = ["Control", "Result", "solve", "solve_gram"]
