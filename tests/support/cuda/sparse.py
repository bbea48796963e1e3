"""`cupyx.scipy.sparse` and its `linalg`."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from support.cuda.arrays import TRAFFIC, contents, module, ndarray, recorded

SPARSE, LINALG = "cupyx.scipy.sparse", "cupyx.scipy.sparse.linalg"


class spmatrix:
    @recorded(f"{SPARSE}.csr_matrix.get")
    def get(self):
        TRAFFIC.update(reads=1, downloads=1, bytes=12 * self.data.size)
        return self.memory.copy()

    @recorded(f"{SPARSE}.csr_matrix.toarray")
    def toarray(self):
        return ndarray(self.memory.toarray())

    @property
    def dtype(self):
        return self.data.dtype


class coo_matrix(spmatrix):
    format = "coo"

    def __init__(self, host):
        self.memory, self.shape = host.tocoo(copy=True), host.shape
        self.data, self.row, self.col = map(ndarray, (self.memory.data, *self.memory.coords))


class csr_matrix(spmatrix):
    format, has_canonical_format = "csr", False

    @recorded(f"{SPARSE}.csr_matrix.__init__")
    def __init__(self, given, shape=None):
        if isinstance(given, tuple):
            TRAFFIC["reads"] += 1
            assert all(V.flags.c_contiguous for V in contents(given)), "cuSPARSE ignores strides"
            (self.data, self.indices, self.indptr), self.shape = given, shape
        else:
            TRAFFIC.update(uploads=1, bytes=12 * given.nnz)
            self._take(given.asformat(self.format, copy=True))
        if self.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    def _take(self, host):
        self.data, self.indices, self.indptr = map(ndarray, (host.data, host.indices, host.indptr))
        self.shape = host.shape
        return self

    @property
    def memory(self):
        matrix = getattr(sp, f"{self.format}_array")(self.shape)  # the constructor would copy some arrays
        matrix.data, matrix.indices, matrix.indptr = contents((self.data, self.indices, self.indptr))
        return matrix

    @recorded(f"{SPARSE}.csr_matrix.sum_duplicates")
    def sum_duplicates(self):
        TRAFFIC["reads"] += not self.has_canonical_format
        if not self.has_canonical_format:
            matrix = self.memory
            matrix.sum_duplicates()
            self._take(matrix).has_canonical_format = True

    @recorded(f"{SPARSE}.csr_matrix.tocsc")
    def tocsc(self):
        TRAFFIC["kernels"] += 1
        return object.__new__(csc_matrix)._take(self.memory.tocsc())

    def __matmul__(self, V):
        assert V.dtype == self.dtype, "cupyx would convert the whole matrix at each product"
        assert self.has_canonical_format, "cupyx would wait for a check at each product"
        assert self.indices.dtype == self.indptr.dtype == np.int32, "a product would read a third more"
        TRAFFIC["products"] += 1
        if isinstance(V, csr_matrix):
            TRAFFIC["reads"] += 1
            return object.__new__(csr_matrix)._take(self.memory @ V.memory)
        return ndarray(np.asfortranarray(self.memory @ contents(V)))


class csc_matrix(csr_matrix):
    format = "csc"

    @property
    def T(self):
        return object.__new__(csr_matrix)._take(self.memory.T)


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


@recorded(f"{LINALG}.lsmr")
def lsmr(A, b, **options):
    return scipy.sparse.linalg.lsmr(A.memory, contents(b), **options)


class LinearOperator:
    __module__ = LINALG

    @recorded(f"{LINALG}._interface._CustomLinearOperator.__init__")
    def __init__(self, shape, matvec, rmatvec=None, matmat=None, dtype=None, rmatmat=None):
        assert dtype is not None, "cupyx would make a trial product"
        self.shape, self.dtype, self.matvec, self.rmatvec = shape, dtype, matvec, rmatvec


issparse = recorded(f"{SPARSE}.issparse")(lambda x: isinstance(x, spmatrix))
module(SPARSE, csr_matrix=csr_matrix, csc_matrix=csc_matrix, coo_matrix=coo_matrix, issparse=issparse)
module(LINALG, SuperLU=SuperLU, splu=splu, lsmr=lsmr, LinearOperator=LinearOperator)
