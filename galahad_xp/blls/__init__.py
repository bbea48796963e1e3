"""BLLS: linear least squares within bounds."""

from galahad_xp.blls.control import Control
from galahad_xp.blls.solver import Result, solve, solve_gram

__all__ = ["Control", "Result", "solve", "solve_gram"]
