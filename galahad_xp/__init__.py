"""GALAHAD's BLLS, SLLSB, SBLS and WCP, written once against the Python array API."""

from galahad_xp import blls, sbls, sllsb, wcp
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.status import Status
from galahad_xp.linalg.schemes import matrix

__version__ = "0.1.0"
__all__ = ["FactorizationError", "InputError", "Status", "blls", "matrix", "sbls", "sllsb", "wcp"]
