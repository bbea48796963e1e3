"""`cupyx.scipy.sparse` and its `linalg`."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from support.cuda.arrays import TRAFFIC, contents, module, ndarray, recorded

SPARSE, LINALG = "cupyx.scipy.sparse", "cupyx.scipy.sparse.linalg"


class csr_matrix:
    @recorded(f"{SPARSE}.csr_matrix.__init__")
    def __init__(self, host):
        if host.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        TRAFFIC["uploads"] += 1
        self.memory = sp.csr_array(host, copy=True)
        self.shape, self.dtype, self.data = host.shape, host.dtype, ndarray(self.memory.data)

    @recorded(f"{SPARSE}.csr_matrix.sum_duplicates")
    def sum_duplicates(self):
        TRAFFIC["reads"] += 1
        assert self.memory.has_canonical_format, "cupyx would rebuild the matrix, and move its entries"

    @recorded(f"{SPARSE}.csr_matrix.get")
    def get(self):
        TRAFFIC.update(reads=1, downloads=1)
        return sp.csr_matrix(self.memory, copy=True)

    @recorded(f"{SPARSE}.csr_matrix.toarray")
    def toarray(self):
        return ndarray(self.memory.toarray())

    def __matmul__(self, V):
        assert V.dtype == self.dtype, "cupyx would convert the whole matrix at each product"
        return ndarray(np.asfortranarray(self.memory @ contents(V)))


class SuperLU:
    @recorded(f"{LINALG}.SuperLU.__init__")
    def __init__(self, obj):
        if not isinstance(obj, scipy.sparse.linalg.SuperLU):
            raise TypeError("obj must be scipy.sparse.linalg.SuperLU")
        TRAFFIC["uploads"] += 1
        self._factors = obj

    @recorded(f"{LINALG}.SuperLU.solve")
    def solve(self, rhs, trans="N"):
        return ndarray(np.asfortranarray(self._factors.solve(contents(rhs), trans)))


@recorded(f"{LINALG}.splu")
def splu(A):
    if not isinstance(A, csr_matrix):
        raise TypeError("A must be cupyx.scipy.sparse.spmatrix")
    return SuperLU(scipy.sparse.linalg.splu(A.get().tocsc()))


class LinearOperator:
    __module__ = LINALG

    @recorded(f"{LINALG}._interface._CustomLinearOperator.__init__")
    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None, rmatmat=None):
        assert dtype is not None, "cupyx would make a trial product"
        self.shape, self.dtype, self.matvec, self.rmatvec = shape, dtype, matvec, rmatvec


module(SPARSE, csr_matrix=csr_matrix, issparse=recorded(f"{SPARSE}.issparse")(lambda x: isinstance(x, csr_matrix)))
module(LINALG, SuperLU=SuperLU, splu=splu, LinearOperator=LinearOperator)
