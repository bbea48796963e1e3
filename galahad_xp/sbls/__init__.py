"""SBLS: symmetric block (saddle-point) systems, and their constraint preconditioners."""

from galahad_xp.sbls.control import Control
from galahad_xp.sbls.factorization import Factorization, factorize
from galahad_xp.sbls.solver import Result, solve

__all__ = ["Control", "Factorization", "Result", "factorize", "solve"]
