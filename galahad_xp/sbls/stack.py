"""Many small dense systems at once: LU for all of them, and more care for those that it fails."""

import math
from functools import cached_property
from typing import Any

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.errors import InputError
from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.inputs.checks import finite_array, first_true
from galahad_xp.linalg.krylov import norms
from galahad_xp.sbls.system import filled, natural_scale
from galahad_xp.sbls.verdict import DAMPING, Judge

_REGULAR = 1e13  # the most by which the inverse of a scaled matrix may stretch a random vector


class Stack:
    """A `System` whose matrices are whole[i]."""

    def __init__(self, backend: Backend, whole: Array, n: int) -> None:
        self.backend, self.whole, self.n = backend, whole, n
        self.diagonal = abs(backend.xp.linalg.diagonal(whole)).T

    def __matmul__(self, V: Array) -> Array:
        return _each(self.whole, V)

    @cached_property
    def _magnitudes(self) -> Array:
        return abs(self.whole)

    def terms(self, V: Array) -> Array:
        return _each(self._magnitudes, abs(V))

    def solve(self, rhs: Array) -> Array:
        """By LU. One zero pivot would stop them all, and then each diagonal is moved by a few roundings."""
        backend, xp, B = self.backend, self.backend.xp, rhs.T[..., None]
        try:
            return xp.linalg.solve(self.whole, B)[..., 0].T
        except (ValueError, RuntimeError):
            shifts = EPS * (4 + abs(backend.random(rhs.shape))) * filled(backend, self.terms(xp.ones_like(rhs)))
            return xp.linalg.solve(self.whole + shifts.T[..., None] * self.identity, B)[..., 0].T

    @property
    def identity(self) -> Array:
        return self.backend.xp.eye(self.whole.shape[1], dtype=self.whole.dtype, device=self.backend.device)


def _each(M: Array, V: Array) -> Array:
    return (M @ V.T[..., None])[..., 0].T


def is_stack(M: Any) -> bool:
    return _depth(M) > 2


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else getattr(value, "ndim", 0)


def assembled(backend: Backend, given: dict[str, Any], asymmetry: float) -> tuple[Stack, Array, tuple[int, ...]]:
    """From the caller's H, A, C and rhs: the matrices, the right-hand sides as columns, and the shape of the stack."""
    xp = backend.xp
    arrays = {name: finite_array(backend, value, name) for name, value in given.items() if value is not None}
    if "A" not in arrays or "H" not in arrays or arrays["A"].ndim < 2 or not arrays["A"].shape[-1]:
        raise InputError("a stack needs H of shape (..., n, n) and A of shape (..., m, n), with n at least 1")
    m, n = arrays["A"].shape[-2:]
    arrays.setdefault("C", backend.full((m, m), 0.0))
    ends = {"H": (n, n), "A": (m, n), "C": (m, m), "rhs": (n + m,)}
    for name, end in ends.items():
        if (shape := tuple(arrays[name].shape))[-len(end) :] != end:
            raise InputError(f"{name} must have shape (..., {', '.join(map(str, end))}) in a stack, not {shape}")
    starts = {name: tuple(arrays[name].shape[: -len(end)]) for name, end in ends.items()}
    try:
        shape = tuple(xp.broadcast_arrays(*(backend.full(start, False) for start in starts.values()))[0].shape)
    except (ValueError, RuntimeError):
        raise InputError(f"the stacks do not broadcast; their leading shapes are {starts}") from None
    if not (count := math.prod(shape)):
        raise InputError(f"the stack is empty: its leading shape is {shape}")
    arrays |= {name: _symmetric(backend, arrays[name], name, asymmetry) for name in "HC"}
    H, A, C, rhs = (xp.reshape(xp.broadcast_to(arrays[name], shape + end), (count, *end)) for name, end in ends.items())
    whole = xp.concat([xp.concat([H, A.mT], axis=2), xp.concat([A, -C], axis=2)], axis=1)
    return Stack(backend, whole, n), rhs.T, shape


def _symmetric(backend: Backend, M: Array, name: str, asymmetry: float) -> Array:
    """The whole matrices, from ones that are symmetric to this share of each row or from lower triangles."""
    xp = backend.xp
    if xp.all(M.mT == M):
        return M
    ones = backend.full(M.shape[-1], 1.0)
    is_skew = abs(M - M.mT) @ ones > asymmetry * (abs(M) @ ones)
    if not xp.any(is_skew):
        return M
    if xp.any(bad := is_skew & xp.any(xp.triu(M, k=1) != 0, axis=(-2, -1))[..., None]):
        *member, row = first_true(backend, bad)
        raise InputError(f"{name}{member or ''} is neither symmetric nor lower triangular: see row {row}")
    return xp.tril(M) + xp.tril(M, k=-1).mT


def solved(K: Stack, rhs: Array, precision: float) -> tuple[Array, Array]:
    """The solutions, and the status of each."""
    backend, xp = K.backend, K.backend.xp
    judge = Judge(K, natural_scale(K), precision)
    V, status = K.solve(rhs), backend.full(rhs.shape[1], 0)
    failed = xp.nonzero(~judge.holds(judge.examine(V, rhs)))[0]
    if not failed.shape[0]:
        return V, status
    few = Stack(backend, backend.take(K.whole, failed), K.n)
    mended, verdicts = _carefully(few, backend.take_columns(rhs, failed), precision)
    return backend.put(V.T, failed, mended.T).T, backend.put(status, failed, verdicts)


def _carefully(K: Stack, rhs: Array, precision: float) -> tuple[Array, Array]:
    """LU of the scaled matrices with a step of refinement, then damping, and then the search for a conflict."""
    backend, xp, scale = K.backend, K.backend.xp, natural_scale(K)
    scaled = Stack(backend, scale.T[:, :, None] * K.whole * scale.T[:, None, :], K.n)
    probe = backend.random(rhs.shape)
    image = scaled.solve(probe)
    regular = (norms(backend, image) < _REGULAR) & (norms(backend, scaled @ image - probe) < 1e-3)
    judge, V = Judge(K, scale, precision, regular=regular), xp.zeros_like(rhs)
    for _ in range(2):
        V = V + scale * scaled.solve(scale * (rhs - K @ V))
    signs = xp.where(backend.arange(rhs.shape[0]) < K.n, DAMPING, -DAMPING * backend.full(rhs.shape[0], 1.0))
    inverse = xp.linalg.solve(scaled.whole + signs * K.identity, xp.broadcast_to(K.identity, K.whole.shape))

    def damped(R: Array) -> Array:
        return scale * _each(inverse, scale * R)

    answer = judge.with_damping(judge.examine(V, rhs), rhs, damped)
    is_singular = xp.any(judge.conflicts(answer, rhs, damped) != 0, axis=0)
    failure = xp.where(is_singular, int(Status.SINGULAR), backend.full(rhs.shape[1], int(Status.ILL_CONDITIONED)))
    return answer.V, xp.where(judge.holds(answer), 0, failure)
