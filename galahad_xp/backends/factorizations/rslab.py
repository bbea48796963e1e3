"""rslab: supernodal LDL' with Bunch-Kaufman pivots and inertia, for factors that fill in."""

import importlib
import math
import mmap
import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from galahad_xp.backends import memory
from galahad_xp.backends.factorizations.guard import guarded
from galahad_xp.core.errors import FactorizationError
from galahad_xp.core.status import Status

_DISSECTION = 2e4  # operations for each entry of the matrix, beyond which nested dissection repays its search
_WORTH_THREADS = 5e9  # and in all
_WIDE = 5e4  # operations for each entry, beyond which wider supernodes pay
_WIDE_NODES = {"nemin": 128, "amalgamation": "adjacency"}
_PASSES = 2  # that refine each cut of a dissection. More take longer than they save.
_CUTS = 8.0  # minimum fill takes about so many times the cube of a cut's size
# Its own thresholds leave the large fronts at the root to one thread for too long.
_THREADS = {"threads": ("auto", 4), "fork_min_flops": 10**7, "par_cdiv": 10**6}
_STACK_PER_ROW, _LARGEST_STACK = 2**15, 2**33  # bytes
_ANALYSIS_PER_ENTRY = 200  # more bytes than an analysis needs


def _imported() -> Any:
    """Its allocator reads this setting as it loads. Without it, huge pages double the memory that a solve holds."""
    name = "MIMALLOC_ARENA_EAGER_COMMIT"
    if name in os.environ:
        return importlib.import_module("rslab")
    os.environ[name] = "0"
    try:
        return importlib.import_module("rslab")
    finally:
        del os.environ[name]


rslab = _imported()
_first_user: int | None = None


def is_usable() -> bool:
    """Its threads outlive a call, and a forked child would wait for them for ever."""
    return _first_user in (None, os.getpid())


def _enter() -> None:
    global _first_user
    if not is_usable():
        raise FactorizationError("rslab cannot run in a process that was forked after its first use")
    _first_user = os.getpid()


class Rslab:
    """`cut` is the size of a set of rows that is known to split the matrix in two, if there is a small one.
    `most` is a bound on the bytes of its factors."""

    name = "rslab"

    def __init__(self, upper: Any, cut: int = 0, most: float = 0.0) -> None:
        # Nested dissection takes long to find, and very long with a dense row, but saves on heavy factors.
        crowded = np.bincount(upper.indices).max() + np.diff(upper.indptr).max() > 10 * upper.shape[0] ** 0.5
        heavy = max(_WORTH_THREADS, _DISSECTION * upper.nnz)
        dissect = not crowded and _CUTS * cut**3 > heavy
        self._analysis = _analysed(upper, "metis" if dissect else "amf", most)
        self.work = float(self._analysis.estimate_memory()["factor_flops"])  # of one factorization, at most
        if not dissect and self.work > heavy and not crowded:
            self._analysis = min(self._analysis, _analysed(upper, "metis", most), key=lambda a: a.factor_nnz)
        elif not dissect and self.work > _WIDE * upper.nnz:
            self._analysis = _analysed(upper, "amf", most, **_WIDE_NODES)
        self.entries = int(self._analysis.factor_nnz)

    def factorize(self, values: Any) -> int | None:
        _enter()
        self._factors = None  # frees the old ones first
        self._factors = self._analysis.factor(values, scaling="identity", force_accept=True, **_THREADS)
        _, negatives, zeros = self._factors.inertia
        return None if zeros or self._factors.n_perturbed else int(negatives)

    def solve(self, B: Any) -> Any:
        _enter()
        factors: Any = self._factors
        if B.shape[1] == 1:
            return factors.solve(np.ascontiguousarray(B[:, 0]))[:, None]
        return factors.solve_many(np.ascontiguousarray(B))


def _analysed(upper: Any, ordering: str, most: float, **settings: Any) -> Any:
    _enter()
    threads = 2 if ordering == "metis" else 1
    with guarded("rslab's analysis", Status.ANALYSIS_FAILED), _without_greedy_stacks(upper, threads, most):
        return rslab.analyze(upper.T, path="ldlt", ordering=ordering, nd_fm_passes=_PASSES, threads=threads, **settings)


def _without_greedy_stacks(upper: Any, threads: int, most: float) -> AbstractContextManager[Any]:
    """Each thread of an analysis reserves gigabytes of stack for good, or does without if they cannot be had.

    That is harmless unless address space is capped. Where they would take most of the rest, or what the factors
    may need, not even one is left room: the first thread would keep its stack although the second got none.
    """
    stack = min(2 ** math.ceil(math.log2(_STACK_PER_ROW * upper.shape[0])), _LARGEST_STACK)
    left = memory.address_space()
    if left - threads * stack >= max(0.4 * left, 2 * most) or not _ANALYSIS_PER_ENTRY * upper.nnz < stack <= left:
        return nullcontext()
    return mmap.mmap(-1, int(left - 0.9 * stack), flags=mmap.MAP_PRIVATE, prot=0)
