"""SLLSB: linear least squares on one or several unit simplices."""

from galahad_xp.sllsb.control import Control
from galahad_xp.sllsb.solver import Result, solve, solve_gram

__all__ = ["Control", "Result", "solve", "solve_gram"]
