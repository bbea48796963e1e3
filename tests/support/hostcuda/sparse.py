"""cuSPARSE, by SciPy. A descriptor is the number of a record."""

import itertools
import types

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.sparse.linalg import spsolve_triangular

from .device import returning
from .library import TYPES, Library, counted, matrix, vector

MOST_TERMS = 6 * 10**8  # in a product of two matrices. With more, users have reported errors, and results of zero.

_INDICES = {2: "i4", 3: "i8"}
_TRIVIAL = """spMV_bufferSize spMM_bufferSize spSM_bufferSize spSM_createDescr spSM_destroyDescr csr2cscEx2_bufferSize
spGEMM_createDescr spGEMM_destroyDescr spGEMM_workEstimation spGEMM_copy createMatDescr destroyMatDescr
xcsrsort_bufferSizeExt xcoosort_bufferSizeExt xcscsort_bufferSizeExt"""
cusparse = Library(
    "cusparse",
    _TRIVIAL,
    INDEX_BASE_ZERO=0,
    INDEX_16U=1,
    INDEX_32I=2,
    INDEX_64I=3,
    ORDER_COL=1,
    ORDER_ROW=2,
    OPERATION_NON_TRANSPOSE=0,
    OPERATION_TRANSPOSE=1,
    SPMAT_FILL_MODE=0,
    SPMAT_DIAG_TYPE=1,
    FILL_MODE_LOWER=0,
    FILL_MODE_UPPER=1,
    DIAG_TYPE_NON_UNIT=0,
    DIAG_TYPE_UNIT=1,
)
cusparse.getVersion = cusparse.get_build_version = returning(12510)
cusparse.is_cuda_python_build = returning(False)
cusparse.spSM_analysis = counted(returning(None))
_records, _numbers = {}, itertools.count(1)
cusparse.destroySpMat = cusparse.destroyDnVec = cusparse.destroyDnMat = _records.pop


@cusparse.helper
class CuSparseError(RuntimeError):
    pass


def _described(**fields):
    _records[number := next(_numbers)] = types.SimpleNamespace(**fields)
    return number


def _arrays(record, size, pointers, columns, values):
    sizes = record.shape[0] + 1, size, size
    return [vector(*each) for each in zip((pointers, columns, values), sizes, record.types, strict=True)]


def _csr(descriptor, transposed=False):
    record = _records[descriptor]
    M = sp.csr_array(record.shape)
    M.indptr, M.indices, M.data = _arrays(record, record.size, *record.places)
    assert M.indptr[-1] == record.size
    return M.T if transposed else M


def _dense(descriptor, transposed=False):
    return _records[descriptor].array.T if transposed else _records[descriptor].array


@cusparse.helper
def createCsr(m, n, size, pointers, columns, values, pointer_type, column_type, base, value_type):
    kinds = _INDICES[pointer_type], _INDICES[column_type], TYPES[value_type]
    return _described(shape=(m, n), size=size, places=(pointers, columns, values), types=kinds, attributes={})


@cusparse.helper
def createDnVec(n, pointer, kind):
    return _described(array=vector(pointer, n, TYPES[kind]))


@cusparse.helper
def createDnMat(m, n, leading, pointer, kind, order):
    if order == cusparse.CUSPARSE_ORDER_COL:
        return _described(array=matrix(pointer, m, n, leading, TYPES[kind]))
    return _described(array=matrix(pointer, n, m, leading, TYPES[kind]).T)


@cusparse.helper
def dnMatSetValues(descriptor, pointer):
    old = _dense(descriptor)
    _records[descriptor].array = as_strided(vector(pointer, 1, old.dtype), old.shape, old.strides)


@cusparse.helper
def spMatSetAttribute(descriptor, name, value):
    _records[descriptor].attributes[name] = value


@cusparse.routine
def spMV(handle, op, alpha, a, x, beta, y, *rest):
    _dense(y)[:] = _csr(a, op) @ _dense(x)


@cusparse.routine
def spMM(handle, op_a, op_b, alpha, a, b, beta, c, *rest):
    _dense(c)[:] = _csr(a, op_a) @ _dense(b, op_b)


@cusparse.routine
def spSM_solve(handle, op_a, op_b, alpha, a, b, c, *rest):
    is_lower = _records[a].attributes[cusparse.CUSPARSE_SPMAT_FILL_MODE] == cusparse.CUSPARSE_FILL_MODE_LOWER
    _dense(c)[:] = spsolve_triangular(_csr(a, op_a).copy(), _dense(b, op_b), is_lower != bool(op_a))


@cusparse.routine
def csr2cscEx2(handle, m, n, size, values, pointers, columns, new_values, new_pointers, rows, kind, *rest):
    given = vector(values, size, TYPES[kind]), vector(columns, size, "i4"), vector(pointers, m + 1, "i4")
    M = sp.csr_array(given, (m, n)).tocsc()
    vector(new_values, size, TYPES[kind])[:] = M.data
    vector(new_pointers, n + 1, "i4")[:], vector(rows, size, "i4")[:] = M.indptr, M.indices


@cusparse.routine
def xcsr2coo(handle, pointers, size, m, rows, base):
    vector(rows, size, "i4")[:] = np.repeat(np.arange(m), np.diff(vector(pointers, m + 1, "i4")))


@cusparse.routine
def xcoo2csr(handle, rows, size, m, pointers, base):
    vector(pointers, m + 1, "i4")[:] = np.searchsorted(vector(rows, size, "i4"), np.arange(m + 1))


@cusparse.helper
def spGEMM_compute(handle, op_a, op_b, alpha, a, b, beta, c, kind, algorithm, descriptor, room, buffer):
    """The first call only asks for the room that it needs."""
    if room:
        _records[c].product = _product(_csr(a).copy(), _csr(b).copy())
    return 1


@counted
def _product(A, B):
    """Unlike SciPy's, it keeps the entries that cancel."""
    if np.diff(B.indptr)[A.indices].sum(dtype="i8") > MOST_TERMS:
        raise CuSparseError("CUSPARSE_STATUS_INSUFFICIENT_RESOURCES")
    values = A @ B
    A.data[:], B.data[:] = 1, 1
    P = (A @ B).sorted_indices()
    P.data = values.sorted_indices().data if P.nnz == values.nnz else values[P.nonzero()]
    return P


@cusparse.helper
def spMatGetSize(descriptor, *results):
    record = _records[descriptor]
    for pointer, value in zip(results, (*record.shape, record.product.nnz), strict=True):
        vector(pointer, 1, "i8")[0] = value


@cusparse.helper
def csrSetPointers(descriptor, *places):
    P = _records[descriptor].product
    pointers, columns, values = _arrays(_records[descriptor], P.nnz, *places)
    pointers[:], columns[:], values[:] = P.indptr, P.indices, P.data
