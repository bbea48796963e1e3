"""LAPACK's Cholesky factorization of a definite band matrix."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from galahad_xp.backends.sparse import row_indices
from galahad_xp.core.errors import FactorizationError


class Banded:
    name = "banded"

    def __init__(self, upper: Any) -> None:
        rows = row_indices(upper).astype(np.intp)
        offsets = upper.indices - rows
        self._shape = upper.shape[0], int(offsets.max()) + 1
        self._places = rows * self._shape[1] + offsets
        self.entries = self._shape[0] * self._shape[1]

    def factorize(self, values: Any) -> int | None:
        band = np.zeros(self.entries)
        band[self._places] = values
        self._factor, info = lapack.dpbtrf(band.reshape(self._shape).T, lower=1, overwrite_ab=1)
        if info:
            raise FactorizationError("the band matrix is not definite")
        return 0

    def solve(self, B: Any) -> Any:
        return lapack.dpbtrs(self._factor, B, lower=1)[0]
