"""WCP: a well-centred point of a polyhedron, or proof that there is none."""

from galahad_xp.formats.mps import read_mps
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.result import Certificate, Result
from galahad_xp.wcp.solver import solve

__all__ = ["Certificate", "Control", "Result", "read_mps", "solve"]
