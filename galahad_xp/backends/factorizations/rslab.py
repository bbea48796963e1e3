"""rslab: supernodal LDL' with Bunch-Kaufman pivots and inertia, for factors that fill in."""

from typing import Any

import numpy as np
import rslab

from galahad_xp.backends import memory
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status


class Rslab:
    name = "rslab"

    def __init__(self, upper: Any) -> None:
        self._analysis = _analysed(upper, "amf")
        self.work = float(self._analysis.estimate_memory()["factor_flops"])  # of one factorization, at most
        crowded = np.bincount(upper.indices).max() + np.diff(upper.indptr).max() > 10 * upper.shape[0] ** 0.5
        # Nested dissection takes long to find, and very long with a dense row, but saves on heavy factors.
        if self.work > max(5e9, 2e4 * upper.nnz) and not crowded:
            self._analysis = min(self._analysis, _analysed(upper, "metis"), key=lambda a: a.factor_nnz)
        elif self.work > 5e4 * upper.nnz:  # a factor that fills in so far is quicker in wider supernodes
            self._analysis = _analysed(upper, "amf", narrowest=128)
        self.entries = int(self._analysis.factor_nnz)

    def factorize(self, values: Any) -> int | None:
        self._factors = None  # frees the old ones first
        try:
            self._factors = self._analysis.factor(values, scaling="identity", force_accept=True, threads=("auto", 4))
        except (RuntimeError, ValueError) as error:
            raise FactorizationError(f"rslab failed: {error}") from None
        _, negatives, zeros = self._factors.inertia
        return None if zeros or self._factors.n_perturbed else int(negatives)

    def solve(self, B: Any) -> Any:
        factors: Any = self._factors
        if B.shape[1] == 1:
            return factors.solve(np.ascontiguousarray(B[:, 0]))[:, None]
        return factors.solve_many(np.ascontiguousarray(B))


def _analysed(upper: Any, ordering: str, narrowest: int = 16) -> Any:
    # Each thread of an analysis reserves gigabytes of stack. That is harmless unless address space is capped.
    threads = 2 if ordering == "metis" and memory.address_space() == float("inf") else 1
    try:
        return rslab.analyze(upper.T, path="ldlt", ordering=ordering, nemin=narrowest, threads=threads)
    except (RuntimeError, ValueError) as error:
        raise FactorizationError(f"rslab's analysis failed: {error}", Status.ANALYSIS_FAILED) from None
