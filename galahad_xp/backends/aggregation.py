"""PyAMG, which the extra `amg` installs. It groups a matrix's rows for multigrid, on the host."""

import importlib.util

import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.protocol import Matrix


def is_available() -> bool:
    return importlib.util.find_spec("pyamg") is not None


def aggregates(K: Matrix, strength: float) -> Matrix:
    """A column of ones for each group of neighbours. Those are linked by entries of at least `strength` times the
    largest one off the diagonal of their row. A row without any is in no group."""
    from pyamg.aggregation import standard_aggregation
    from pyamg.strength import classical_strength_of_connection

    csr = K.host()  # PyAMG takes only 32-bit indices, and may sort them in place
    links = sp.csr_array((csr.data.copy(), csr.indices.astype(np.int32), csr.indptr.astype(np.int32)), K.shape)
    groups = standard_aggregation(classical_strength_of_connection(links, strength))[0]
    return K.backend.from_host(sp.csr_array(groups, dtype=float))
