"""What a band-reducing order says about the cost of a factorization. It takes about as long as ten products."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from galahad_xp.backends.protocol import Matrix


class Envelope(NamedTuple):
    """The entries between each row's first and the diagonal, in Cuthill and McKee's reversed order."""

    order: Any  # None if some long rows were set aside
    width: int  # the longest such stretch, which is also the size of a set of rows that cuts the matrix in two
    work: float  # a bound on the operations of a factorization
    entries: float  # and on the size of its factors


def envelope(K: Matrix) -> Envelope:
    """A few long rows are set aside: a good ordering puts them last, where they add little."""
    csr = K.host()
    counts = np.diff(csr.indptr)
    core = np.flatnonzero(counts <= max(50, 10 * counts.mean()))
    csr = csr if len(core) == len(counts) else _core(csr, core)
    size, border = len(core), len(counts) - len(core)
    order = _by_levels(csr, counts[core])
    place = np.empty(size, csr.indices.dtype)
    place[order] = np.arange(size)
    filled, widths = np.flatnonzero(np.diff(csr.indptr)), np.ones(size)
    if len(filled):
        widths[filled] += np.maximum(
            place[filled] - np.minimum.reduceat(place.take(csr.indices), csr.indptr[filled]), 0
        )
    work = np.square(widths).sum() + border**3 / 3
    entries = widths.sum() + border**2 / 2 + K.nnz / 2
    return Envelope(None if border else order, int(widths.max()) + border, float(work), float(entries))


def _core(csr: Any, core: Any) -> Any:
    """csr[core][:, core], in a fraction of the time."""
    places = np.full(csr.shape[0], -1, csr.indices.dtype)
    places[core] = np.arange(len(core))
    columns = places.take(csr.indices)
    at = np.flatnonzero((columns >= 0) & np.repeat(places >= 0, np.diff(csr.indptr)))
    pointers = np.append(np.searchsorted(at, csr.indptr[core]), len(at)).astype(columns.dtype)
    return sp.csr_array((csr.data.take(at), columns.take(at), pointers), (len(core),) * 2)


def _by_levels(csr: Any, counts: Any) -> Any:
    """A plain search by levels is several times as quick and about as good, but reaches only one connected part."""
    if len(counts) and csr.indices.dtype == np.int32:
        order = breadth_first_order(csr, int(counts.argmin()), return_predecessors=False)
        if len(order) == len(counts):
            return order[::-1]
    return reverse_cuthill_mckee(csr, symmetric_mode=True)
