"""BLLS and SLLSB as layers of PyTorch: they return x, with its derivatives. Needs PyTorch."""

from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError("galahad_xp.torch needs PyTorch: install torch") from error

from galahad_xp import blls as _blls
from galahad_xp import sllsb as _sllsb
from galahad_xp.core.types import ArrayLike, MatrixLike
from galahad_xp.torch._arguments import laid_out
from galahad_xp.torch._fit import fit

__all__ = ["blls", "sllsb"]


def blls(A: MatrixLike, b: ArrayLike, x_l: ArrayLike = None, x_u: ArrayLike = None, **arguments: Any) -> torch.Tensor:
    """The `x` of `galahad_xp.blls.solve`, with derivatives for A, `b`, `w`, `sigma`, `x_s`, `L`, `linear` and bounds.

    They may be of any order, and a variable on a bound counts as staying there. A fit that fails gives a
    `RuntimeWarning`. So does one with many minimizers, if the loss tells them apart, and its gradients are then zero.
    """
    return _layer(_blls, {"A": A, "b": b, "x_l": x_l, "x_u": x_u, **arguments})


def sllsb(A: MatrixLike, b: ArrayLike, **arguments: Any) -> torch.Tensor:
    """The `x` of `galahad_xp.sllsb.solve`, with the derivatives of `blls` and that for `total`."""
    return _layer(_sllsb, {"A": A, "b": b, **arguments})


@torch.compiler.disable  # a solve is one opaque call
def _layer(package: Any, arguments: dict[str, Any]) -> torch.Tensor:
    call, tensors, axis = laid_out(package, arguments)
    return fit(call, tensors)[0].movedim(-1, axis)
