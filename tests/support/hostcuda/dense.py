"""cuBLAS and cuSOLVER, by NumPy and LAPACK. The factors alpha and beta are taken to be 1 and 0, as CuPy passes them."""

import numpy as np
from scipy.linalg import blas, lapack

from .device import returning
from .library import TYPES, Library, matrix, stack, vector

cublas = Library(
    "cublas",
    "setPointerMode",
    OP_N=0,
    OP_T=1,
    OP_C=2,
    FILL_MODE_LOWER=0,
    FILL_MODE_UPPER=1,
    SIDE_LEFT=0,
    SIDE_RIGHT=1,
    DIAG_NON_UNIT=0,
    DIAG_UNIT=1,
    POINTER_MODE_HOST=0,
    POINTER_MODE_DEVICE=1,
    GEMM_DEFAULT=-1,
    GEMM_DEFAULT_TENSOR_OP=99,
    COMPUTE_32F=68,
    COMPUTE_32F_PEDANTIC=69,
    COMPUTE_64F=70,
    COMPUTE_64F_PEDANTIC=71,
    COMPUTE_32F_FAST_TF32=77,
)
cublas.getVersion, cublas.getPointerMode = returning(120901), returning(0)
_SIZES = " ".join(f"d{name}_bufferSize" for name in ("potrf", "geqrf", "orgqr", "gesvd", "getrf"))
cusolver = Library("cusolver", f"createParams destroyParams {_SIZES}", EIG_MODE_NOVECTOR=0, EIG_MODE_VECTOR=1)
cusolver.xsyevd_bufferSize = returning((1, 1))


def _operand(transposed, pointer, m, n, leading, dtype="f8", count=1, step=0):
    if transposed:
        return stack(pointer, count, n, m, leading, step, dtype).mT
    return stack(pointer, count, m, n, leading, step, dtype)


def _listed(pointers, count, m, n, leading):
    """CuPy's lists of matrices are evenly spaced."""
    starts = vector(pointers, count, "i8")
    step = int(starts[1] - starts[0]) if count > 1 else 0
    assert (np.diff(starts) == step).all()
    return stack(starts[0], count, m, n, leading, step // 8)


def _integers(pointer, count=1):
    return vector(pointer, count, "i4")


@cublas.routine
def ddot(handle, n, x, x_step, y, y_step, result):
    assert x_step == y_step == 1
    vector(result, 1)[0] = vector(x, n) @ vector(y, n)


@cublas.routine
def dnrm2(handle, n, x, step, result):
    vector(result, 1)[0] = np.linalg.norm(vector(x, n))


@cublas.routine
def dgeam(handle, op_a, op_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    matrix(c, m, n, ldc)[:] = _operand(op_a, a, m, n, lda)[0]


@cublas.routine
def sgeam(handle, op_a, op_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    matrix(c, m, n, ldc, "f4")[:] = _operand(op_a, a, m, n, lda, "f4")[0]


@cublas.routine
def gemmEx(handle, op_a, op_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, *rest):
    A, B = _operand(op_a, a, m, k, lda, TYPES[a_type]), _operand(op_b, b, k, n, ldb, TYPES[b_type])
    matrix(c, m, n, ldc, TYPES[c_type])[:] = A[0] @ B[0]


@cublas.routine
def gemmStridedBatchedEx(handle, op_a, op_b, m, n, k, alpha, a, a_type, lda, a_step, b, b_type, ldb, b_step, *rest):
    _, c, c_type, ldc, c_step, count, *_ = rest
    A = _operand(op_a, a, m, k, lda, TYPES[a_type], count, a_step)
    B = _operand(op_b, b, k, n, ldb, TYPES[b_type], count, b_step)
    stack(c, count, m, n, ldc, c_step, TYPES[c_type])[:] = A @ B


@cublas.routine
def dgemmBatched(handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
    for A, B, C in zip(*(vector(pointers, count, "i8").tolist() for pointers in (a, b, c)), strict=True):
        matrix(C, m, n, ldc)[:] = _operand(op_a, A, m, k, lda)[0] @ _operand(op_b, B, k, n, ldb)[0]


@cublas.routine
def dtrsm(handle, side, is_upper, op, is_unit, m, n, alpha, a, lda, b, ldb):
    if m and n:
        B = matrix(b, m, n, ldb)
        B[:] = blas.dtrsm(1.0, matrix(a, m, m, lda), B, side, not is_upper, op, is_unit)


@cublas.routine
def dtrsmBatched(handle, side, is_upper, op, is_unit, m, n, alpha, a, lda, b, ldb, count):
    assert not side and not is_unit
    A, B = _listed(a, count, m, m, lda), _listed(b, count, m, n, ldb)
    A, is_upper = (A.mT, not is_upper) if op else (A, is_upper)
    for j in reversed(range(m)) if is_upper else range(m):
        done = slice(j + 1, m) if is_upper else slice(j)
        B[:, j] = (B[:, j] - (A[:, j, None, done] @ B[:, done])[:, 0]) / A[:, j, j, None]


@cublas.routine
def dgetrfBatched(handle, n, a, lda, pivots, info, count):
    for i, A in enumerate(_listed(a, count, n, n, lda)):
        A[:], _integers(pivots + 4 * n * i, n)[:], _integers(info, count)[i] = lapack.dgetrf(A)


@cublas.routine
def dgetrsBatched(handle, op, n, k, a, lda, pivots, b, ldb, info, count):
    _integers(info)[0] = 0
    for i, (A, B) in enumerate(zip(_listed(a, count, n, n, lda), _listed(b, count, n, k, ldb), strict=True)):
        B[:] = lapack.dgetrs(A, _integers(pivots + 4 * n * i, n).copy(), B, op)[0]


def _cholesky(A, is_upper):
    A[:], info = lapack.dpotrf(A, lower=not is_upper, clean=0)
    return info or int(np.isnan(A.diagonal()).any())


@cusolver.routine
def dpotrf(handle, is_upper, n, a, lda, work, room, info):
    _integers(info)[0] = _cholesky(matrix(a, n, n, lda), is_upper)


@cusolver.routine
def dpotrfBatched(handle, is_upper, n, a, lda, info, count):
    _integers(info, count)[:] = [_cholesky(A, is_upper) for A in _listed(a, count, n, n, lda)]


@cusolver.routine
def dgeqrf(handle, m, n, a, lda, tau, work, room, info):
    A = matrix(a, m, n, lda)
    A[:], vector(tau, min(m, n))[:], _, _integers(info)[0] = lapack.dgeqrf(A)


@cusolver.routine
def dorgqr(handle, m, n, k, a, lda, tau, work, room, info):
    A = matrix(a, m, n, lda)
    A[:], _, _integers(info)[0] = lapack.dorgqr(A, vector(tau, k))


@cusolver.routine
def dgesvd(handle, u_job, v_job, m, n, a, lda, s, u, ldu, vt, ldv, work, room, real_work, info):
    U, vector(s, n)[:], Vt, _integers(info)[0] = lapack.dgesvd(matrix(a, m, n, lda), full_matrices=u_job == ord("A"))
    if u_job != ord("N"):
        matrix(u, *U.shape, ldu)[:], matrix(vt, n, n, ldv)[:] = U, Vt


@cusolver.routine
def xsyevd(handle, parameters, job, is_upper, n, a_type, a, lda, w_type, w, *rest):
    A = matrix(a, n, n, lda)
    vector(w, n)[:], A[:], _integers(rest[-1])[0] = lapack.dsyevd(A, lower=not is_upper)


@cusolver.routine
def dgetrf(handle, m, n, a, lda, work, pivots, info):
    A = matrix(a, m, n, lda)
    A[:], _integers(pivots, n)[:], _integers(info)[0] = lapack.dgetrf(A)


@cusolver.routine
def dgetrs(handle, op, n, k, a, lda, pivots, b, ldb, info):
    B = matrix(b, n, k, ldb)
    B[:], _integers(info)[0] = lapack.dgetrs(matrix(a, n, n, lda), _integers(pivots, n).copy(), B, op)
