"""WCP: a well-centred point of a polyhedron, or proof that there is none.

`driver` runs the two phases, `entering` and `centring`, whose Newton step is in `path`. What they find becomes a
`Claim`, and `judge` checks it on the caller's data. `polyhedron` defines the words that they share.
"""

from galahad_xp.formats.mps import read_mps
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.result import Certificate, Result
from galahad_xp.wcp.solver import solve

__all__ = ["Certificate", "Control", "Result", "read_mps", "solve"]
