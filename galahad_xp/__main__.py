"""`python -m galahad_xp` solves a small problem with each solver, on each back end and library that it finds."""

import sys
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import kernels
from galahad_xp.backends.detect import named
from galahad_xp.core.errors import InputError

N = 120
STEP = sp.csr_array(sp.eye_array(N, N + 1) - sp.eye_array(N, N + 1, k=1))  # the differences of neighbours
PLANTED = np.maximum(np.sin(np.arange(N)), 0)  # the answer of the fits: half zeros, and with a sum of one
PLANTED /= PLANTED.sum()


def _fit(solve: Callable[..., Any], A: Any, **arguments: Any) -> tuple[Any, Any]:
    """The gradient at the planted point is 0 on its support, and 1 off it."""
    dense = STEP.T.toarray()
    b = dense @ (PLANTED - np.linalg.solve(dense.T @ dense, PLANTED == 0))
    return solve(A.T, b, **arguments), PLANTED


def _blls(A: Any, **options: Any) -> tuple[Any, Any]:
    return _fit(gx.blls.solve, A, x_l=0, method="active_set", **options)


def _sllsb(A: Any, **options: Any) -> tuple[Any, Any]:
    return _fit(gx.sllsb.solve, A, method="interior", **options)


def _blls_by_products(A: Any, **options: Any) -> tuple[Any, Any]:
    return _fit(gx.blls.solve, A, x_l=0, direct_subproblem_solve=False, **options)


def _blls_by_kernel(A: Any, **options: Any) -> tuple[Any, Any]:
    return _fit(gx.blls.solve, A, x_l=0, **options)


def _sllsb_by_kernel(A: Any, **options: Any) -> tuple[Any, Any]:
    return _fit(gx.sllsb.solve, A, **options)


def _sbls(A: Any, **options: Any) -> tuple[Any, Any]:
    H, x = STEP.T @ STEP + sp.eye_array(N + 1), np.cos(np.arange(N + 1))
    return gx.sbls.solve(H, A, None, np.r_[H @ x + STEP.T @ PLANTED, STEP @ x], **options), x


def _wcp(A: Any, **options: Any) -> tuple[Any, Any]:
    return gx.wcp.solve(A, -1, 1, 0, 2, **options), np.ones(N + 1)


def _check(label: str, problem: Callable[..., tuple[Any, Any]], A: Any, **options: Any) -> bool:
    """Print whether `problem`, which returns a result and the x that it should have, came out right."""
    try:
        result, expected = problem(A, **options)
        error = np.abs(result.x - expected).max() / np.abs(expected).max()
        fault = "" if result.success and error < 1e-6 else f"{result.message} The error is {error:.0e}."
        wanted = options.get("symmetric_linear_solver", "")
        if wanted in ("cudss", "qdldl", "rslab") and result.linear_solver != wanted:
            fault = f"{result.linear_solver} had to take over; print_level=2 tells why"
        if problem in (_blls_by_kernel, _sllsb_by_kernel) and result.method != "kernel":
            fault = f"it took {result.method}"
    except Exception as failure:  # the other checks should still run
        fault = repr(failure)
    print(f"  {label:<18}{problem.__name__[1:].replace('_', ' '):<18}{'WRONG: ' + fault if fault else 'ok'}")
    return not fault


def _is_installed(name: str) -> bool:
    return any((found.metadata["Name"] or "").lower().startswith(name) for found in metadata.distributions())


def _rejection(name: str, reason: str, broken: bool) -> list[bool]:
    """A failed check, if what cannot be used is installed."""
    print(f"  {name:<18}{'BROKEN' if broken else 'not used'}: {reason}")
    return [False] if broken else []


def _check_backend(name: str) -> list[bool]:
    try:
        backend = named(name)
    except InputError as error:  # the lack of a GPU has no further cause, and is no fault
        print(f"{name}:")
        return _rejection(name, str(error), error.__cause__ is not None and _is_installed(name))
    print(f"{name}, on {backend.describe()}: factorizes by {', '.join(backend.libraries())}")
    verdicts = []
    for library, reason in backend.rejected().items():
        verdicts += _rejection(library, reason, _is_installed("nvidia-cudss" if library == "cudss" else library))
    verdicts.append(_check("no factorization", _blls_by_products, STEP, backend=name))
    for problem in (_blls_by_kernel, _sllsb_by_kernel) if backend.active_set else ():
        verdicts.append(_check("compiled", problem, STEP.toarray(), backend=name))
    for library in backend.libraries():
        A = STEP.toarray() if library == "dense" else STEP
        for problem in (_blls, _sllsb, _sbls, _wcp):
            verdicts.append(_check(library, problem, A, backend=name, symmetric_linear_solver=library))
    return verdicts


def main() -> int:
    print(f"galahad_xp {gx.__version__}")
    if builds := kernels.builds():
        print(f"kernels: compiled, with {[*builds][-1]} instructions, on up to {kernels.threads()} threads")
    else:
        print("kernels: not built, so small fits are slower. To have them, install again with a C++ compiler at hand")
    verdicts = _check_backend("numpy") + _check_backend("cupy")
    print(f"{sum(verdicts)} of {len(verdicts)} checks passed")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
