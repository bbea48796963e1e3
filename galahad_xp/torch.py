"""BLLS and SLLSB as layers of PyTorch: they return x, with its gradients. Needs PyTorch."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("galahad_xp.torch needs PyTorch: install torch") from error

from galahad_xp import blls as _blls
from galahad_xp import sllsb as _sllsb
from galahad_xp.backends.detect import HOST
from galahad_xp.backends.foreign import as_scipy
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import merged
from galahad_xp.core.types import ArrayLike, MatrixLike
from galahad_xp.inputs.fits import Given
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.inputs.operators import is_operator
from galahad_xp.lsq.sensitivity import adjoint
from galahad_xp.sllsb.solver import cohorts_of

__all__ = ["blls", "sllsb"]
_DIFFERENTIABLE = ("A", "b", "w", "sigma", "x_s", "L", "linear", "x_l", "x_u", "total")


def blls(A: MatrixLike, b: ArrayLike, x_l: ArrayLike = None, x_u: ArrayLike = None, **arguments: Any) -> torch.Tensor:
    """The `x` of `galahad_xp.blls.solve`, with gradients for A, `b`, `w`, `sigma`, `x_s`, `L`, `linear` and the bounds.

    A variable on a bound counts as staying there. A fit that fails gives a `RuntimeWarning`. So does one with many
    minimizers, if the loss tells them apart, and its gradients are then zero. There are no second derivatives.
    """
    return _layer(_blls, {"A": A, "b": b, "x_l": x_l, "x_u": x_u, **arguments})


def sllsb(A: MatrixLike, b: ArrayLike, **arguments: Any) -> torch.Tensor:
    """The `x` of `galahad_xp.sllsb.solve`, with the gradients of `blls` and that for `total`."""
    return _layer(_sllsb, {"A": A, "b": b, **arguments})


def _layer(package: Any, arguments: dict[str, Any]) -> torch.Tensor:
    if is_operator(arguments["A"]):
        raise InputError("A must be a matrix here: the gradients need its entries, not an operator")
    names = [name for name in _DIFFERENTIABLE if isinstance(arguments.get(name), torch.Tensor)]
    for name in names:
        if arguments[name].requires_grad and arguments[name].layout == torch.sparse_csc:
            raise InputError(f"PyTorch passes no gradient to a CSC tensor, so make {name} one of COO or CSR")
    return _Fit.apply(package, arguments, names, *(arguments[name] for name in names))


def _plain(value: Any, name: str) -> Any:
    """Without its history. On the CPU it becomes NumPy's, which shares the memory and takes less for each call."""
    if not isinstance(value, torch.Tensor):
        return value
    value = value.detach()
    if value.device.type != "cpu":
        return value
    value = value.float() if value.dtype == torch.bfloat16 else value
    return value.numpy() if value.layout == torch.strided else as_scipy(value, name)


class _Fit(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, package: Any, arguments: dict[str, Any], names: list[str], *tensors: Any) -> Any:
        plain = {name: _plain(value, name) for name, value in arguments.items()}
        result = package.solve(**plain)
        if not result.success:
            warnings.warn(f"the fit failed, so x and its gradients are not exact. {result.message}", RuntimeWarning, 2)
        x = torch.as_tensor(result.x)
        context.save_for_backward(x, *tensors)  # PyTorch then notices if one is overwritten
        context.call = package, plain, names, result.x_stat
        return x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, v: Any) -> tuple[Any, ...]:
        package, plain, names, x_stat = context.call
        x, *tensors = context.saved_tensors
        axis, sigma = plain.get("axis"), _sigma(package, plain)
        terms = (plain.get(name) for name in ("x_s", "L", "linear"))
        objective = Given(plain["A"], plain["b"], False, axis, plain.get("w"), sigma, *terms)

        def cohorts(backend: Any, n: int) -> Any:
            return cohorts_of(backend, plain.get("cohort"), n)[0] if package is _sllsb else None

        *vectors, exists = adjoint(objective, cohorts, x_stat, _plain(v, "v"), plain.get("backend"))
        if not torch.as_tensor(exists).all():
            warnings.warn(
                "a fit has many minimizers, or nearly, so x has no gradient there; add sigma", RuntimeWarning, 2
            )
        if axis is None:  # the solver's default, which is the last for a stack
            axis = -1 if len(getattr(plain["A"], "shape", ())) > 2 else 0
        data = _Data(plain | {"sigma": sigma} | dict(zip(names, tensors, strict=True)), axis, x.device)
        wanted = [name for name, needed in zip(names, context.needs_input_grad[3:], strict=True) if needed]
        found = data.gradients(wanted, *(data.last(V) for V in (x.detach(), x_stat, *vectors)))
        return None, None, None, *(found.get(name) for name in names)


def _sigma(package: Any, arguments: dict[str, Any]) -> Any:
    """The sigma that was used, which BLLS also takes as the option `weight`."""
    options = {}
    if "weight" in arguments:
        named = inspect.signature(package.solve).parameters
        options = {name: value for name, value in arguments.items() if name not in named}
    weight = getattr(merged(package.Control, arguments.get("control"), options), "weight", 0.0)
    return weight if weight > 0 else arguments.get("sigma", 0.0)


@dataclass
class _Data:
    """The arguments of a fit, read as doubles with each vector along the last axis, so that they broadcast."""

    given: dict[str, Any]
    axis: int
    device: Any

    def tensor(self, value: Any) -> Any:
        if hasattr(value, "filled"):
            value = value.filled(float("nan"))
        elif hasattr(value, "to_numpy"):
            value = value.to_numpy()
        return torch.as_tensor(value, dtype=torch.float64, device=self.device)

    def last(self, value: Any) -> Any:
        V = self.tensor(value)
        return V.movedim(self.axis if -V.ndim <= self.axis < V.ndim else 0, -1) if V.ndim > 1 else V

    def times(self, name: str, V: Any) -> Any:
        """The product of each vector with a matrix, or with its own of a stack."""
        M = self.given[name]
        if not torch.is_tensor(M) and hasattr(M, "shape") and not hasattr(M, "__array__"):
            own = as_matrix(HOST, M, name).host().tocoo()
            places = torch.stack([torch.tensor(index) for index in own.coords])
            M = torch.sparse_coo_tensor(places, own.data, own.shape, check_invariants=False)
        M = self.tensor(M)
        if M.layout == torch.strided:
            return V @ M.T if M.ndim == 2 else (M * V[..., None, :]).sum(-1)
        M = M.to_sparse_coo().coalesce()  # by its entries, since the backward pass of `sparse.mm` can be dense
        rows, columns = M.indices()
        return V.new_zeros((*V.shape[:-1], M.shape[0])).index_add(-1, rows, M.values() * V[..., columns])

    def gradients(self, names: list[str], x: Any, sides: Any, u: Any, y: Any, z: Any) -> dict[str, Any]:
        """Those of the change in the loss that `lsq.sensitivity` gives. PyTorch sums them over what is shared."""
        given, wanted = self.given, set(names)
        given |= {
            name: value.detach().requires_grad_(name in wanted)
            for name, value in given.items()
            if torch.is_tensor(value)
        }
        with torch.enable_grad():
            change = x.new_zeros(())
            if wanted & {"A", "b", "w"}:
                b = self.last(given["b"])
                pull = self.times("A", u) * torch.where(b.isnan(), 0.0, self.times("A", x) - b.nan_to_num())
                change = change - (pull if given.get("w") is None else self.last(given["w"]) * pull).sum()
            if wanted & {"sigma", "x_s", "L"}:
                away = x if given.get("x_s") is None else x - self.last(given["x_s"])
                pull = u * away if given.get("L") is None else self.times("L", u) * self.times("L", away)
                change = change - (self.tensor(given["sigma"]) * pull.sum(-1)).sum()
            for name, factor in {"linear": -u, "x_l": z * (sides < 0), "x_u": z * (sides > 0)}.items():
                change = change + ((factor * self.last(given[name])).sum() if name in wanted else 0.0)
            change = change + ((y * given["total"].reshape(-1)).sum() if "total" in wanted else 0.0)
            return dict(zip(names, torch.autograd.grad(change, [given[name] for name in names]), strict=True))
