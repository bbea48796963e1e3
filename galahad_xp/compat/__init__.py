"""GALAHAD's own ways of calling, as thin layers over the solvers.

`blls`, `sllsb`, `sbls` and `wcp` stand in for the modules of the `galahad` package. `BLLS` is the call
sequence of the C interface, with products by callbacks or by reverse communication.
"""

from galahad_xp.compat import blls, sbls, sllsb, wcp
from galahad_xp.compat.c_interface import BLLS, Solution
from galahad_xp.compat.reverse import Reverse

__all__ = ["BLLS", "Reverse", "Solution", "blls", "sbls", "sllsb", "wcp"]
