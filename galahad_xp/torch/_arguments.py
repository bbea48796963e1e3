"""A caller's arguments as tensors with each vector along the last axis, so that they broadcast."""

import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from galahad_xp import sllsb
from galahad_xp.backends.detect import HOST, home_of, is_sparse
from galahad_xp.blls.solver import with_weight
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import merged
from galahad_xp.inputs import checks
from galahad_xp.inputs.batch import Batch, arranged
from galahad_xp.inputs.cohorts import numbered, totals_of
from galahad_xp.inputs.fits import Given
from galahad_xp.inputs.matrices import StoredMatrix, as_matrix
from galahad_xp.inputs.operators import is_operator
from galahad_xp.inputs.wrappers import unwrapped_bounds


class Tensors(NamedTuple):
    """None is an argument that is absent. A sparse matrix is the vector of its entries, and sigma has an axis of 1."""

    A: Any
    b: Any
    w: Any = None
    sigma: Any = None
    x_s: Any = None
    L: Any = None
    linear: Any = None
    x_l: Any = None
    x_u: Any = None
    total: Any = None
    x0: Any = None
    x_stat: Any = None


class Pattern(NamedTuple):
    rows: Any
    columns: Any
    shape: tuple[int, int]


@dataclass(frozen=True)
class Call:
    """All that has no derivative. A tensor here would belong to the `torch.func` transform that made it."""

    package: Any
    options: dict[str, Any]
    patterns: dict[str, Pattern]  # of those of A and L that are sparse
    cohort: Any  # the number of each variable's, and `cohorts` for none
    cohorts: int
    is_derived: bool = False  # whether it solves for a derivative


def laid_out(package: Any, arguments: dict[str, Any]) -> tuple[Call, Tensors, int]:
    """Also returns the axis along which the caller expects x."""
    if is_operator(arguments["A"]):
        raise InputError("A must be a matrix here: the gradients need its entries, not an operator")
    named = {name: arguments.get(name) for name in (*Tensors._fields, "cohort", "axis")}
    foreign = ("x_stat",) if package is sllsb else ("cohort", "total")  # `solve` words the error
    options = {name: value for name, value in arguments.items() if name not in named or name in foreign}
    named |= dict.fromkeys(foreign)
    named["x_l"], named["x_u"] = unwrapped_bounds(named["x_l"], named["x_u"], "x")
    given = _given(package, named, options)
    with torch.no_grad():
        caller = given.caller(options.get("backend"), {name: named[name] for name in ("x_l", "x_u", "x0", "cohort")})
    device = next((value.device for value in named.values() if isinstance(value, torch.Tensor)), None)
    matrices = {name: _matrix(named[name], name, device) for name in ("A", "L") if named[name] is not None}
    patterns = {name: pattern for name, (_, pattern) in matrices.items() if pattern}
    shape = patterns["A"].shape if "A" in patterns else tuple(matrices["A"][0].shape)
    b, seen = _observations(named["b"], device)
    batch, (o, n) = arranged(caller, tuple(b.shape), "b", shape[-2], given.axis, shape[:-2]), shape[-2:]
    tensors = {name: values for name, (values, _) in matrices.items()}
    for name in ("w", "x_s", "linear", "x_l", "x_u", "x0", "x_stat"):
        if named[name] is not None:
            tensors[name] = _vectors(batch, _tensor(named[name], name, device), name, o if name == "w" else n, b)
    at = min(batch.axis, b.ndim - 1)
    if seen is not None:
        tensors["w"] = tensors.get("w", 1.0) * seen.movedim(at, -1)
    if torch.is_tensor(given.sigma) or np.any(given.sigma):
        tensors["sigma"] = _tensor(given.sigma, "sigma", device)[..., None]
        batch.require_one_each(tuple(tensors["sigma"].shape[:-1]) or batch.shape, "sigma")
    precision = torch.float32 if caller.single else torch.float64
    tensors |= {"A": tensors["A"].to(precision), "b": b.movedim(at, -1).to(precision)}
    cohort, cohorts = None, 0
    if package is sllsb:
        numbers, names = numbered(HOST, np.zeros(n, int) if named["cohort"] is None else named["cohort"], n)
        cohort, cohorts, total = numbers, len(names), arguments.get("total", 1.0)
        tensors["total"] = _tensor(total if torch.is_tensor(total) else totals_of(HOST, total, names), "total", device)
        tensors["total"] = tensors["total"].reshape(-1) if tensors["total"].ndim else tensors["total"].expand(cohorts)
    return Call(package, options, patterns, cohort, cohorts), Tensors(**tensors), batch.axis


def _given(package: Any, named: dict[str, Any], options: dict[str, Any]) -> Given:
    """BLLS also takes sigma as the option `weight`, which then gives way to it."""
    sigma = 0.0 if named["sigma"] is None else named["sigma"]
    given = Given(
        named["A"], named["b"], False, named["axis"], named["w"], sigma, *map(named.get, ("x_s", "L", "linear"))
    )
    if package is not sllsb and ("weight" in options or options.get("control") is not None):
        own = {
            name: value for name, value in options.items() if name not in inspect.signature(package.solve).parameters
        }
        given = with_weight(given, merged(package.Control, options.get("control"), own))
        options["weight"] = 0.0
    return given.with_numbered_axis()


def _tensor(value: Any, name: str, device: Any) -> Any:
    if torch.is_tensor(value):
        if value.is_complex():
            raise checks.not_real(name, value.dtype)
        return (value if value.layout == torch.strided else value.to_dense()).double()
    if name in ("x_l", "x_u"):
        value = checks.bound(HOST, value, name, -1.0 if name == "x_l" else 1.0, np.inf)
    return torch.tensor(checks.real_array(HOST, value, name), device=device)


def _observations(b: Any, device: Any) -> tuple[Any, Any]:
    """With ones where they are not masked, if any are."""
    if home_of(b) is not HOST or not np.ma.is_masked(b):
        return _tensor(b, "b", device), None
    return _tensor(b.filled(0), "b", device), _tensor(~b.mask, "b", device)


def _vectors(batch: Batch, V: Any, name: str, size: int, b: Any) -> Any:
    if name == "w" and V.shape == b.shape:
        return V.movedim(min(batch.axis, b.ndim - 1), -1)
    if not batch.is_shared(tuple(V.shape), name, size):
        return V.movedim(batch.axis, -1)
    if V.ndim and not (V.numel() == size == max(V.shape)):
        raise InputError(f"{name} must be a scalar or have shape ({size},), not {tuple(V.shape)}")
    return V.reshape(-1).expand(size)


def _matrix(M: Any, name: str, device: Any) -> tuple[Any, Pattern | None]:
    if torch.is_tensor(M) and M.layout != torch.strided:
        if M.requires_grad and M.layout == torch.sparse_csc:
            raise InputError(f"PyTorch passes no gradient to a CSC tensor, so make {name} one of COO or CSR")
        M = M.to_sparse_coo().coalesce()
        return M.values().double(), Pattern(M.indices()[0], M.indices()[1], tuple(M.shape))
    if is_sparse(M) or isinstance(M, StoredMatrix):
        own = as_matrix(HOST, M, name).host().tocoo()
        rows, columns = (index.astype(np.int64) for index in own.coords)
        return torch.tensor(own.data, device=device), Pattern(rows, columns, own.shape)
    if (M := _tensor(M, name, device)).ndim < 2 or (name == "L" and M.ndim > 2):
        raise InputError(f"{name} must have two dimensions, not shape {tuple(M.shape)}")
    return M, None
