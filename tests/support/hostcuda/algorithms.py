"""What CuPy ships already compiled: Thrust's sorts, CUB's reductions, cuRAND, and the QR and SVD of a stack."""

import math
import sys
import types

import cupy
import cupyx
import numpy as np
from cupy.cuda import cub, thrust

from .device import COUNT, returning
from .library import counted, on_device, on_host, vector

_SUM, _MIN, _MAX, _ARGMIN, _ARGMAX, _CUMSUM, _CUMPROD, _PROD = range(8)
_REDUCTIONS = {_SUM: np.sum, _MIN: np.min, _MAX: np.max, _ARGMIN: np.argmin, _ARGMAX: np.argmax, _PROD: np.prod}


def _array(pointer, shape, dtype):
    return vector(pointer, math.prod(shape), dtype).reshape(shape)


@counted
def _sort(dtype, values, keys, shape, descending=False):
    assert not descending
    _array(values, shape, dtype).sort()


@counted
def _argsort(dtype, order, values, keys, shape, descending=False):
    assert not descending
    _array(order, shape, "i8")[:] = _array(values, shape, dtype).argsort(kind="stable")


def _reduction(array, operation, axis=None, dtype=None, out=None, keepdims=False):
    """None for what CUB does not take, so that CuPy generates a kernel."""
    axes = list(range(array.ndim)) if axis is None else sorted(np.atleast_1d(axis) % max(array.ndim, 1))
    inner = range(array.ndim - len(axes), array.ndim) if array.flags.c_contiguous else range(len(axes))
    lies_together = (array.flags.c_contiguous or array.flags.f_contiguous) and axes == list(inner)
    is_widened = operation in (_SUM, _PROD) and array.dtype.kind != "f" and array.itemsize < 8
    if not lies_together or not array.size or out is not None or dtype is not None:
        return None
    if array.dtype == bool or is_widened or (operation in (_ARGMIN, _ARGMAX) and len(axes) < array.ndim):
        return None
    return on_device(counted(_REDUCTIONS[int(operation)])(on_host(array), axis, keepdims=keepdims))


@counted
def _scan(array, operation):
    values = on_host(array)
    values[:] = values.cumsum() if int(operation) == _CUMSUM else values.cumprod()
    return array


@counted
def _generator(seed):
    """Its numbers are not NumPy's for the same seed."""
    generator = np.random.default_rng(seed + 1)
    return types.SimpleNamespace(standard_normal=lambda shape: on_device(generator.standard_normal(shape)))


def _stacked_qr(matrices, mode):
    """CuPy calls cuSOLVER once or twice for each matrix."""
    COUNT["library"] += len(matrices) * (1 if mode == "r" else 2)
    factors = np.linalg.qr(on_host(matrices), mode)
    return on_device(factors) if mode == "r" else tuple(map(on_device, factors))


@counted
def _stacked_svd(matrices, *options):
    *_, full_matrices, compute_uv, _ = options
    factors = np.linalg.svd(on_host(matrices), full_matrices, compute_uv)
    return tuple(map(on_device, (factors.U, factors.S, factors.Vh.mT))) if compute_uv else on_device(factors)


thrust.sort, thrust.argsort, cub.cub_reduction, cub.cub_scan = _sort, _argsort, _reduction, _scan
cupy.random.default_rng = _generator
cupyx.cusolver = sys.modules["cupyx.cusolver"] = types.ModuleType("cupyx.cusolver")
vars(cupyx.cusolver).update(check_availability=returning(True), _geqrf_orgqr_batched=_stacked_qr)
vars(cupyx.cusolver).update(_gesvdj_batched=_stacked_svd, _gesvd_batched=_stacked_svd)
