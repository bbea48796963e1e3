"""SBLS's arguments, checked: which preconditioner they ask for, and matrices that may be operators."""

from collections.abc import Mapping
from typing import Any

from galahad_xp.backends.protocol import Backend, Matrix
from galahad_xp.core import options
from galahad_xp.core.errors import InputError
from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array, ArrayLike, Map
from galahad_xp.inputs import checks
from galahad_xp.inputs.caller import Caller
from galahad_xp.inputs.matrices import ASYMMETRY, as_matrix, as_symmetric
from galahad_xp.inputs.operators import as_operator, foreign_map, is_operator, precision
from galahad_xp.inputs.wrappers import require_same_labels
from galahad_xp.linalg.operator import Operator
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.leading import BAND, BLOCK, DIAGONAL, EXACT, GIVEN
from galahad_xp.sbls.system import Block, Blocks
from galahad_xp.sbls.verdict import TOLERANCE

_IMPLIED = {"D": GIVEN, "G": GIVEN, "M_H": BLOCK, "M_S": BLOCK, "semi_bandwidth": BAND, "min_diagonal": DIAGONAL}


def chosen_preconditioner(control: Control, keywords: Mapping[str, Any], extras: Mapping[str, Any]) -> int:
    """An argument or option of one preconditioner selects it, unless the control says in so many words that it is 0."""
    own, passed = options.given(control), [name for name in _IMPLIED if extras.get(name) is not None]
    named = {*keywords, *passed, *(() if "preconditioner" in own else own)}
    kind = control.preconditioner or next((kind for name, kind in _IMPLIED.items() if name in named), EXACT)
    for name in passed:
        require_kind(name, kind)
    return kind


def require_kind(name: str, kind: int) -> None:
    if kind != _IMPLIED[name]:
        word = "block" if _IMPLIED[name] == BLOCK else "given"
        raise InputError(f"the argument {name} goes with preconditioner {_IMPLIED[name]} ({word!r}), and only with it")


def require_matrices(given: Mapping[str, Any]) -> None:
    for name in "HA":
        if given[name] is None:
            raise InputError(f"{name} must be a matrix; galahad_xp.matrix('zero', shape) makes an empty one")
    require_same_labels(given["A"], {"C": given["C"]}, {name: given[name] for name in "HDG"})


def _require_order(value: Any, name: str, order: int) -> None:
    if (shape := tuple(getattr(value, "shape", (order, order)))) != (order, order):
        raise InputError(f"{name} must have shape {(order, order)}, not {shape}")


def asymmetry(caller: Caller) -> float:
    """The share by which a row may differ from its column, as in a computed inverse: what a solve may miss by."""
    return max(ASYMMETRY * caller.precision, TOLERANCE)


def symmetric_matrix(caller: Caller, value: Any, name: str, order: int) -> Matrix:
    return as_symmetric(caller.backend, value, name, order, asymmetry(caller) / ASYMMETRY)


def symmetric(caller: Caller, monitor: Monitor, value: Any, name: str, order: int) -> Block:
    if not is_operator(value):
        return symmetric_matrix(caller, value, name, order)
    _require_order(value, name, order)
    product = foreign_map(caller, monitor, value, name, order, "mat")
    return Operator(caller.backend, (order, order), product, product, precision(value))


def blocks(caller: Caller, monitor: Monitor, given: Mapping[str, Any]) -> Blocks:
    """H, A and C, each a matrix or an operator."""
    require_matrices(given)
    H, A, C = (given[name] for name in "HAC")
    A = as_operator(caller, monitor, A, "A") if is_operator(A) else as_matrix(caller.backend, A, "A")
    m, n = A.shape
    if not n:
        raise InputError(f"A must have a column, not shape {(m, n)}")
    return Blocks(
        symmetric(caller, monitor, H, "H", n), A, None if C is None else symmetric(caller, monitor, C, "C", m)
    )


def inverses(caller: Caller, monitor: Monitor, given: Mapping[str, Any], shape: tuple[int, int]) -> list[Map | None]:
    """M_H and M_S, for an A of this shape."""

    def as_map(value: Any, name: str, order: int) -> Map | None:
        if value is None:
            return None
        if callable(value) and not is_operator(value):
            return foreign_map(caller, monitor, value, name, order, "mat")
        return symmetric(caller, monitor, value, name, order).__matmul__

    return [as_map(given["M_H"], "M_H", shape[1]), as_map(given["M_S"], "M_S", shape[0])]


def right_hand_sides(backend: Backend, rhs: ArrayLike, shape: tuple[int, int], affine: bool) -> tuple[Array, bool]:
    """As columns, for an A of this shape, and whether they came as a 2-D array."""
    xp, (m, n) = backend.xp, shape
    if not affine:
        return checks.right_hand_sides(backend, rhs, "rhs", n + m)
    array = checks.finite_array(backend, rhs, "rhs")
    columns, batch = checks.right_hand_sides(backend, array, "rhs", n if array.shape[:1] == (n,) else n + m)
    if xp.any(columns[n:, :] != 0):
        raise InputError(f"option affine is set, but rhs is not zero after its first {n} rows")
    return xp.concat([columns[:n, :], backend.full((m, columns.shape[1]), 0.0)]), batch


def start(backend: Backend, x0: ArrayLike, rhs: Array, batch: bool) -> Array | None:
    """x0, as columns like those of rhs. Zero is the start for a right-hand side of zeros, which nothing else meets."""
    if x0 is None:
        return None
    array, shape = checks.finite_array(backend, x0, "x0"), tuple(rhs.shape if batch else rhs.shape[:1])
    if tuple(array.shape) != shape:
        raise InputError(f"x0 holds x above y, so it must have shape {shape}, not {tuple(array.shape)}")
    return backend.xp.where(backend.xp.any(rhs != 0, axis=0), array if batch else array[:, None], 0.0)
