"""A fit as one differentiable operation. On its face it is smooth, and each derivative is another fit on that face.

For a loss with the gradient v in x, let u minimize u'H u / 2 - v'u among the steps that keep to the face, so that
H u + E'y + z = v, with z zero in the free variables. The loss then changes by

    y' d(totals) + z' d(the bounds that hold) - u' d(the objective's gradient at this x).

All of that is written in PyTorch's own operations and this one, so it can be differentiated again.
Amos and Kolter (2017), Proceedings of Machine Learning Research 70, 136-145.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from galahad_xp.core.status import Status
from galahad_xp.torch._arguments import Call, Pattern, Tensors

_KEPT_OPTIONS = ("backend", "least_norm")  # the others are meant for the fit itself


def fit(call: Call, tensors: Tensors) -> tuple[Any, Any, Any, Any]:
    """x, the residual, `x_stat`, and which problems were solved. Only x has derivatives."""
    return _Fit.apply(call, *tensors)


class _Fit(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, *tensors: Any) -> tuple[Any, ...]:
        result = call.package.solve(**_arguments(call, Tensors(*tensors)), **call.options, axis=-1)
        x, r, sides, status = map(torch.as_tensor, (result.x, result.r, result.x_stat, result.status))
        if call.is_derived and (status == Status.UNBOUNDED).any():
            warnings.warn("a fit has many minimizers, so x has no gradient there; add sigma", RuntimeWarning, 2)
        elif not result.success:
            warnings.warn(f"the fit failed, so x and its gradients are not exact. {result.message}", RuntimeWarning, 2)
        return x, r.nan_to_num(), sides, (status != Status.UNBOUNDED).to(x.device)[..., None]

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        context.call = inputs[0]
        context.mark_non_differentiable(*outputs[1:])
        context.save_for_backward(*outputs[:3], *inputs[1:])
        context.save_for_forward(*outputs[:3], *inputs[1:])

    @staticmethod
    def backward(context: Any, v: Any, *_: Any) -> tuple[Any, ...]:
        wanted = (
            name for name, is_needed in zip(Tensors._fields, context.needs_input_grad[1:], strict=True) if is_needed
        )
        gradients = _Face.of(context).gradients(v.double())
        found = {name: gradients[name]() for name in wanted if name in gradients}
        return None, *map(found.get, Tensors._fields)

    @staticmethod
    def jvp(context: Any, _: None, *changes: Any) -> tuple[Any, ...]:
        _Tripwire.apply(context.saved_tensors[0], *(V for V in changes if V is not None))
        dx = _Face.of(context).change(Tensors(*(None if V is None else V.double() for V in changes)))
        return dx.to(context.saved_tensors[0].dtype), None, None, None

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], call: Call, *tensors: Any) -> tuple[Any, Any]:
        """The mapped axis becomes the first of the batch."""
        given = {name: V for name, V in zip(Tensors._fields, tensors, strict=True) if V is not None}
        mapped = {name: axis for name, axis in zip(Tensors._fields, axes[1:], strict=True) if axis is not None}
        if fixed := mapped.keys() & {"L", "total", *call.patterns}:
            raise RuntimeError(f"vmap cannot map over {min(fixed)}, which all the problems of a batch share")
        own = {name: V.ndim - (name in mapped) - (2 if name == "A" else 1) for name, V in given.items()}
        depth = max(own[name] for name in own.keys() - {"L"})
        for name, axis in mapped.items():
            given[name] = given[name].movedim(axis, 0)[(slice(None), *[None] * (depth - own[name]))]
        return fit(call, Tensors(**given)), (0, 0, 0, 0)


class _Tripwire(torch.autograd.Function):
    """PyTorch does not follow the operations of a `jvp` in an outer one, and would give zeros. But it calls this."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*tensors: Any) -> Any:
        return tensors[0].sum()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def jvp(*_: Any) -> Any:
        raise RuntimeError("a fit has no forward derivative of a forward derivative; use jacrev for one of the two")


def _arguments(call: Call, tensors: Tensors) -> dict[str, Any]:
    """Those of `solve`. Each is one vector for all the problems, or has one for each."""
    given = {name: V.detach() for name, V in tensors._asdict().items() if V is not None}
    vectors = {name: V for name, V in given.items() if name not in ("A", "L", "total")}
    shape = torch.broadcast_shapes(given["A"].shape[:-2], *(V.shape[:-1] for V in vectors.values()))
    for name, V in vectors.items():
        size = tensors.b.shape[-1] if name in ("b", "w") else call.patterns.get("A", given["A"]).shape[-1]
        given[name] = V.expand(*shape, 1 if name == "sigma" else size) if V.ndim > 1 or name == "b" else V
    if given["A"].ndim > 2:
        given["A"] = given["A"][(None,) * (len(shape) + 2 - given["A"].ndim)]
    given |= {"sigma": given["sigma"][..., 0]} if "sigma" in given else {}
    on_host = tensors.b.device.type == "cpu"  # where NumPy shares the memory, and has the kernel
    given = {name: V.numpy() if on_host else V for name, V in given.items()}
    given |= {} if call.cohort is None else {"cohort": np.where(call.cohort < call.cohorts, call.cohort, -1)}
    for name, (rows, columns, size) in call.patterns.items():
        if name in given and on_host:
            given[name] = sp.csr_array((given[name], (np.asarray(rows), np.asarray(columns))), size)
        elif name in given:
            given[name] = torch.sparse_coo_tensor(
                torch.stack([_index(rows, tensors.b), _index(columns, tensors.b)]),
                given[name],
                size,
                check_invariants=False,
            )
    return given


@dataclass
class _Matrix:
    """A dense matrix, a stack or a sparse matrix, or with no values the identity."""

    values: Any
    pattern: Pattern | None

    def times(self, V: Any) -> Any:
        if self.values is None:
            return V
        if self.pattern is None:
            return V @ self.values.mT if self.values.ndim == 2 else (self.values @ V[..., None])[..., 0]
        rows, columns, shape = self.pattern
        terms = self.values * V[..., columns]
        return terms.new_zeros((*terms.shape[:-1], shape[0])).index_add(-1, _index(rows, V), terms)

    def back(self, V: Any) -> Any:
        if self.pattern is None:
            return _Matrix(None if self.values is None else self.values.mT, None).times(V)
        rows, columns, (o, n) = self.pattern
        return _Matrix(self.values, Pattern(columns, rows, (n, o))).times(V)

    def outer(self, U: Any, V: Any) -> Any:
        """The gradient of U'M V for the entries of M."""
        if self.pattern is not None:
            return U[..., self.pattern.rows] * V[..., self.pattern.columns]
        if self.values.ndim > 2:
            return U[..., :, None] * V[..., None, :]
        shape = torch.broadcast_shapes(U.shape[:-1], V.shape[:-1])
        return U.expand(*shape, -1).reshape(-1, U.shape[-1]).T @ V.expand(*shape, -1).reshape(-1, V.shape[-1])


class _Face:
    """A solved fit, in double precision."""

    def __init__(self, call: Call, x: Any, r: Any, sides: Any, tensors: Tensors) -> None:
        self._call, self._sides = call, sides
        self._given = given = Tensors(*(None if V is None else V.double() for V in tensors))
        self._A, self._L = (_Matrix(getattr(given, name), call.patterns.get(name)) for name in "AL")
        self._w, self._sigma = 1.0 if given.w is None else given.w, 0.0 if given.sigma is None else given.sigma
        self._x, self._r = x.double(), _with_value(r, self._A.times(x.double()) - given.b.nan_to_num())
        self._r = torch.where(given.b.isnan(), 0.0, self._r)
        self._away = self._x if given.x_s is None else self._x - given.x_s

    @classmethod
    def of(cls, context: Any) -> "_Face":
        x, r, sides, *tensors = context.saved_tensors
        return cls(context.call, x, r, sides, Tensors(*tensors))

    def _step(self, b: Any, x_s: Any, linear: Any) -> tuple[Any, Any, Any]:
        """The fit among the steps that keep to the face, its residual, and where it exists."""
        call, given = self._call, self._given
        options = {name: value for name, value in call.options.items() if name in _KEPT_OPTIONS}
        room = torch.where(self._sides == 0, math.inf, 0.0).double()
        total = None if given.total is None else torch.zeros(call.cohorts, dtype=b.dtype, device=b.device)
        tensors = Tensors(given.A, b, given.w, given.sigma, x_s, given.L, linear, -room, room, total)
        u, r, _, exists = fit(replace(call, options=options, is_derived=True), tensors)
        return exists * u, exists * _with_value(r, self._A.times(u) - b), exists

    def _sums(self, V: Any) -> Any:
        """For each cohort, and last for the variables in none."""
        return V.new_zeros((*V.shape[:-1], self._call.cohorts + 1)).index_add(-1, _index(self._call.cohort, V), V)

    def _shares(self) -> Any:
        """Each free variable's equal share of its cohort."""
        free = ((self._sides == 0) & _index(self._call.cohort < self._call.cohorts, self._x)).double()
        return free / self._sums(free).clamp(min=1)[..., self._call.cohort]

    def gradients(self, v: Any) -> dict[str, Any]:
        """A function for each argument's. PyTorch sums them over what the problems share."""
        A, L, w, sigma, x, r, away = self._A, self._L, self._w, self._sigma, self._x, self._r, self._away
        u, image, exists = self._step(torch.zeros(r.shape[-1], dtype=r.dtype, device=r.device), None, -v)

        def multipliers() -> tuple[Any, Any]:
            rest = exists * v - A.back(w * image) - sigma * L.back(L.times(u))
            if self._call.cohort is None:
                return None, rest
            y = self._sums(self._shares() * rest)
            return y[..., :-1], rest - y[..., self._call.cohort]

        return {
            "A": lambda: -A.outer(w * r, u) - A.outer(w * image, x),
            "b": lambda: w * image,
            "w": lambda: -r * image,
            "sigma": lambda: -(L.times(u) * L.times(away)).sum(-1, keepdim=True),
            "x_s": lambda: sigma * L.back(L.times(u)),
            "L": lambda: -L.outer(sigma * L.times(away), u) - L.outer(sigma * L.times(u), away),
            "linear": lambda: -u,
            "x_l": lambda: multipliers()[1] * (self._sides < 0),
            "x_u": lambda: multipliers()[1] * (self._sides > 0),
            "total": lambda: multipliers()[0],
        }

    def change(self, d: Tensors) -> Any:
        """That of x: a move that follows the bounds and the totals, and a step from there that keeps to the face."""
        A, L, w, sigma, x, r, away = self._A, self._L, self._w, self._sigma, self._x, self._r, self._away
        dA, dL = _Matrix(d.A, A.pattern), _Matrix(d.L, L.pattern)
        move, linear = torch.zeros_like(x), dA.back(w * r)
        move = move if d.x_l is None else move + d.x_l * (self._sides < 0)
        move = move if d.x_u is None else move + d.x_u * (self._sides > 0)
        if d.total is not None:
            gaps = torch.nn.functional.pad(d.total, (0, 1)) - self._sums(move)
            move = move + self._shares() * gaps[..., self._call.cohort]
        linear = linear if d.linear is None else linear + d.linear
        linear = linear if d.w is None else linear + A.back(d.w * r)
        linear = linear if d.sigma is None else linear + d.sigma * L.back(L.times(away))
        linear = linear if d.L is None else linear + sigma * (dL.back(L.times(away)) + L.back(dL.times(away)))
        step, _, exists = self._step(
            d.b - dA.times(x) - A.times(move), (0.0 if d.x_s is None else d.x_s) - move, linear
        )
        return exists * move + step


def _index(array: Any, like: Any) -> Any:
    return torch.as_tensor(array, device=like.device)


def _with_value(r: Any, formula: Any) -> Any:
    """The solver's residual, which is free of the rounding of heavy rows, with the derivatives of its formula."""
    return r + (formula - formula.detach())
