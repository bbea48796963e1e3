"""A caller's Gram matrix. One that is semidefinite only to the digits it has is replaced by a nearby one that is."""

import math
from typing import Any

import numpy as np

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import EPS, LEAST, SINGLE_EPS, Array
from galahad_xp.inputs.matrices import ASYMMETRY, as_symmetric
from galahad_xp.linalg.definite import is_definite
from galahad_xp.linalg.dense import DenseMatrix

_SKEW = 1e-6  # of a computed inverse, say. More is a mistake.
_COARSEST = 2e-4  # a rounding of the entries, relative to the diagonal. Numbers with fewer digits count as exact.
_CLEAR = 1e-10  # the least eigenvalue, with a unit diagonal, at which data in single precision need no shift
_EIGENVALUES = 3000  # the largest order at which an error gives the least eigenvalue


def symmetric(backend: Backend, G: Any, precision: float) -> tuple[Any, float]:
    """A matrix or a stack made whole and symmetric, and how far it was from that, relative to its diagonal."""
    xp, n = backend.xp, G.shape[-1]
    if getattr(G, "is_sparse", False):
        return as_symmetric(backend, G, "G", n, max(precision, _SKEW / ASYMMETRY)), 0.0
    is_stack = len(G.shape) > 2
    array = G if is_stack else G.dense()
    if not is_stack and not xp.any(xp.triu(array, k=1) != 0):  # a lower triangle
        return DenseMatrix(backend, array + xp.tril(array, k=-1).T), 0.0
    if 0 in array.shape or xp.all(array == array.mT):
        return G, 0.0
    roots = xp.sqrt(xp.abs(xp.linalg.diagonal(array)))
    skew = float(xp.max(xp.abs(array - array.mT) / (roots[..., :, None] * roots[..., None, :] + LEAST)))
    if not skew <= max(_SKEW, ASYMMETRY * precision):
        fault = (
            "every matrix of the stack G must be symmetric"
            if is_stack
            else "G is neither symmetric nor lower triangular"
        )
        raise InputError(f"{fault}: it is off by {skew:.1g} of its diagonal. If that is noise, pass (G + G.mT) / 2")
    mean = (array + array.mT) / 2
    return mean if is_stack else DenseMatrix(backend, mean), skew


def semidefinite(backend: Backend, G: Any, penalty: Matrix | float, precision: float, skew: float) -> tuple[Any, float]:
    """G, or G with its diagonal raised until the Hessian G + penalty is definite; and the noise that is left in it."""
    n = G.shape[-1]
    H = _added(backend, G, backend.full(n, penalty)) if isinstance(penalty, float) else G + penalty
    if is_definite(backend, H, ASYMMETRY * EPS * math.sqrt(n) if precision == EPS else -_CLEAR):
        return G, EPS
    step = _rounding(backend, G)
    most = max(ASYMMETRY * precision * math.sqrt(n), step * math.sqrt(n), n * skew)
    shift = max(precision, step, skew) / 16
    while not is_definite(backend, H, shift):
        if (shift := 3 * shift) > 3 * most:
            raise InputError(_defect(backend, H, most))
    diagonal = backend.xp.linalg.diagonal(H) if len(H.shape) > 2 else H.diagonal()[:, 0]
    return _added(backend, G, 2 * shift * diagonal), max(shift / 2, precision)


def _added(backend: Backend, G: Any, diagonal: Array) -> Any:
    xp = backend.xp
    if not xp.any(diagonal != 0):
        return G
    if len(G.shape) == 2:
        return G + backend.diagonal_matrix(diagonal[:, None])
    return G + diagonal[..., None] * xp.eye(G.shape[-1], dtype=xp.float64, device=backend.device)


def _rounding(backend: Backend, G: Any) -> float:
    """The step to which the entries seem to be rounded, in binary or in decimal, relative to the diagonal."""
    is_stack = len(G.shape) > 2
    values = G.host().data if not is_stack and G.is_sparse else backend.to_host(G if is_stack else G.dense()).ravel()
    diagonal = backend.to_host(backend.xp.linalg.diagonal(G) if is_stack else G.diagonal())
    values, least = values[values != 0], diagonal[diagonal > 0].min(initial=math.inf)
    steps = [SINGLE_EPS * bool(np.all(values.astype(np.float32) == values))]
    for numbers, unit in (values, least), (values / 10 ** np.floor(np.log10(np.abs(values))), 1.0):
        top = math.floor(math.log10(np.abs(numbers).max(initial=LEAST)))
        for step in 10.0 ** np.arange(top, top - 15, -1):  # so many decimals, and then so many digits
            if np.all(np.abs(numbers / step - np.rint(numbers / step)) <= 4 * EPS * np.abs(numbers / step)):
                steps.append(float(step / unit))
                break
    return max(step for step in steps if step <= _COARSEST)


def _defect(backend: Backend, H: Any, allowed: float) -> str:
    size = f"below {-allowed:.1g} of its diagonal"
    remedy = "Add a sigma that outweighs it"
    if H.shape[-1] <= _EIGENVALUES:
        least = float(np.linalg.eigvalsh(backend.to_host(H if len(H.shape) > 2 else H.dense())).min())
        size, remedy = f"of {least:.2g}", f"Raise sigma by more than {-least:.2g}"
    return (
        f"G must be positive semidefinite, but it has an eigenvalue {size}, which the rounding of its entries cannot "
        f"explain. {remedy}, or set the negative eigenvalues to zero"
    )
