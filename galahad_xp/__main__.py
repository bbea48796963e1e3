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
from galahad_xp.linalg.batched import Shared
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.methods import descent
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Cohorts, Region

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
    except Exception as failure:  # the other checks should still run
        fault = repr(failure)
    print(f"  {label:<18}{problem.__name__[1:].replace('_', ' '):<18}{'WRONG: ' + fault if fault else 'ok'}")
    return not fault


def _by_active_set(backend: Any) -> list[Any] | None:
    """The answers of the kernel and of its twin, or None if there is no such kernel."""
    if backend.active_set is None:
        return None
    A, B = STEP.T.toarray()[:21, :20], np.cos(np.outer(np.arange(21), [1, 2, 3]))
    both = [
        [solve(A, B, x_l=0, method=method, backend=backend.name) for solve in (gx.blls.solve, gx.sllsb.solve)]
        for method in ("auto", "active_set")
    ]
    if any(result.method != "kernel" for result in both[0]):
        raise RuntimeError("another method had to take over")
    return [np.stack([result.x for result in results]) for results in both]


def _by_step(backend: Any) -> list[Any] | None:
    if backend.stepper is None:
        return None
    x, cohorts = backend.full((N, 1), 0.25), Cohorts(backend, backend.arange(N) // 20, N // 20)
    region = Region(backend, 0 * x, 4 * x, cohorts).around(x)
    b = backend.asarray(np.cos(np.arange(N + 1))[:, None])
    problem = Problem.of(Shared(backend.from_host(STEP.T)), b, None, None, None, region)
    given = problem, problem.back(-b), 4, None, Subset.whole(backend, N)
    both = descent.begun(*given), descent.Descent(*given)
    for steps in both * 6:
        steps.take(problem.normal(steps.s))
    return [backend.to_host(steps.x) for steps in both]


def _by_product(backend: Any) -> list[Any]:
    A, v = sp.kron(STEP, STEP, format="csr"), np.cos(np.arange((N + 1) ** 2))[:, None]
    return [backend.to_host(backend.from_host(A).normal(backend.asarray(v))), A.T @ (A @ v)]


def _by_band(backend: Any) -> list[Any]:
    K, ones = STEP @ STEP.T @ STEP @ STEP.T, backend.full((N, 1), 1.0)
    x = next(backend.plans(backend.from_host(K), "definite", "banded")).factorize(ones, ones).solve(PLANTED[:, None])
    return [x, np.linalg.solve(K.toarray() + np.eye(N), PLANTED[:, None])]


def _check_kernels(backend: Any) -> list[bool]:
    """Each against its portable twin. On a GPU, one that is missing has failed to compile or to launch."""
    verdicts, on_host = [], (_by_product, _by_band) if kernels.build else ()
    for answers in (_by_active_set, _by_step, *(on_host if backend.on_host else ())):
        try:
            with backend.quiet():
                both = answers(backend)
            if both is None and backend.on_host:
                continue
            fault = "it is not used"
            if both is not None:
                fault = "" if np.allclose(both[0], both[1], 1e-8) else "its twin differs"
        except Exception as failure:
            fault = repr(failure)
        print(f"  {'compiled':<18}{answers.__name__[4:].replace('_', ' '):<18}{'WRONG: ' + fault if fault else 'ok'}")
        verdicts.append(not fault)
    if not backend.on_host:
        from galahad_xp.backends.cupy_kernels import FAULTS

        for (_, header), reason in FAULTS.items():
            verdicts += _rejection(header, reason, broken=True)
    return verdicts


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
    verdicts += _check_kernels(backend)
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
        print("kernels: not built, so fits are slower. To have them, install again with a C++ compiler at hand")
    verdicts = _check_backend("numpy") + _check_backend("cupy")
    print(f"{sum(verdicts)} of {len(verdicts)} checks passed")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
