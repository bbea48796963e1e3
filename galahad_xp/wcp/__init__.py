"""WCP: a well-centred point of a polyhedron, or proof that there is none.

`driver` makes attempts. Each `attempt` tries `plain` steps, or the two phases `entering` and `centring`; the Newton
steps of all three are in `path`. What they find becomes a `Claim`, and `judge` checks it on the caller's data.
`findings` then adds the `conflict` of an empty set, or the `hull` and the `shape` of another. `polyhedron` defines the
words that they share.
"""

from galahad_xp.formats.mps import read_mps
from galahad_xp.wcp.control import Control
from galahad_xp.wcp.result import Certificate, Result
from galahad_xp.wcp.solver import solve

__all__ = ["Certificate", "Control", "Result", "read_mps", "solve"]
