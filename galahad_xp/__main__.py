"""`python -m galahad_xp` solves a small problem with each solver, on each back end and library that it finds."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import named

N = 120
STEP = sp.csr_array(sp.eye_array(N, N + 1) - sp.eye_array(N, N + 1, k=1))
PLANTED = np.maximum(np.sin(np.arange(N)), 0) / np.maximum(np.sin(np.arange(N)), 0).sum()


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


def _sbls(A: Any, **options: Any) -> tuple[Any, Any]:
    H, x = STEP.T @ STEP + sp.eye_array(N + 1), np.cos(np.arange(N + 1))
    return gx.sbls.solve(H, A, None, np.r_[H @ x + STEP.T @ PLANTED, STEP @ x], **options), x


def _wcp(A: Any, **options: Any) -> tuple[Any, Any]:
    return gx.wcp.solve(A, -1, 1, 0, 2, **options), np.ones(N + 1)


def _check(label: str, problem: Callable[..., tuple[Any, Any]], A: Any, **options: Any) -> bool:
    try:
        result, expected = problem(A, **options)
        error = np.abs(result.x - expected).max() / np.abs(expected).max()
        fault = "" if result.success and error < 1e-6 else f"{result.message} The error is {error:.0e}."
    except Exception as failure:  # the other checks should still run
        fault = repr(failure)
    print(f"  {label:<18}{problem.__name__[1:].replace('_', ' '):<18}{'WRONG: ' + fault if fault else 'ok'}")
    return not fault


def main() -> int:
    print(f"galahad_xp {gx.__version__}")
    verdicts = []
    for name in ("numpy", "cupy"):
        try:
            libraries = named(name).libraries()
        except gx.InputError as error:
            print(f"{name}: {error}")
            continue
        print(f"{name}: factorizes by {', '.join(libraries)}")
        verdicts.append(_check("no factorization", _blls_by_products, STEP, backend=name))
        for library in libraries:
            A = STEP.toarray() if library == "dense" else STEP
            for problem in (_blls, _sllsb, _sbls, _wcp):
                verdicts.append(_check(library, problem, A, backend=name, symmetric_linear_solver=library))
    print(f"{sum(verdicts)} of {len(verdicts)} checks passed")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
