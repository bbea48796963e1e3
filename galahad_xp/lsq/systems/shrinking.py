"""Newton steps on a face that loses one variable at a time, all from the factors of the whole face.

Gill, Murray, Saunders and Wright (1990), A Schur-complement method for sparse quadratic programming.
"""

from galahad_xp.core.types import Array
from galahad_xp.lsq.systems.dense import Faces

_CANCELLATION = 1e8  # bounds the diagonal of the scaled inverse, and with it what an update can lose


class Shrinking:
    """The inverse on what is left of the face is that on the whole, less V V'."""

    def __init__(self, faces: Faces, inside: Array) -> None:
        self.solve = faces.factorize(inside)
        self._backend, self._scale, self._V = faces.backend, faces.scale, faces.scale[:, :0]

    def holding(self, met: Array, d: Array) -> Array | None:
        """The Newton step d once the slot that is `met` is held too. None where new factors are quicker or safer."""
        backend, xp, V, (size, count) = self._backend, self._backend.xp, self._V, met.shape
        if count > 1 or Faces.factor_price(backend.machine, size) < 10 * backend.machine.call:
            return None
        if (slots := xp.nonzero(met[:, 0])[0]).shape[0] != 1:
            return None
        j = int(slots[0])
        column = self.solve(xp.astype(met, xp.float64), None)
        w = column - V @ V[j : j + 1, :].T
        pivot, before, scale, d_j = backend.read(w[j, 0], column[j, 0], self._scale[j, 0], d[j, 0])
        if not (before < _CANCELLATION * scale**2 and before < _CANCELLATION * pivot):
            return None
        self._V = xp.concat([V, w / pivot**0.5], axis=1)
        return d - d_j / pivot * w
