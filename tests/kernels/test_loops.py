"""The sparse product, the fused step and the band's factors, in each build, beside their twins.

`ci/kernels` runs this file under the address and undefined-behaviour sanitizers.
"""

import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import kernels
from galahad_xp.backends.detect import HOST
from galahad_xp.kernels.descent import HostStepper
from support.steps import Steps


@pytest.fixture(params=kernels.builds(), autouse=True)
def build(request, monkeypatch):
    monkeypatch.setattr(kernels, "build", kernels.builds()[request.param])
    monkeypatch.setattr(HOST, "stepper", HostStepper(kernels.build))


def matrix(kind):
    rng = np.random.default_rng(0)
    scattered = sp.random_array((9000, 1000), density=0.01, rng=rng)
    return sp.csr_array(
        {
            "small": sp.random_array((9, 7), density=0.3, rng=rng),
            "empty": sp.csr_array((5, 3)),
            "no rows": sp.csr_array((0, 3)),
            "scattered": scattered,
            "band": sp.diags_array([1.0, -2, 0.3], offsets=[-3, 0, 1], shape=(40_000, 40_001)),
            "one long row": sp.vstack([sp.csr_array((4, 140_000)), np.ones((1, 140_000)), sp.csr_array((3, 140_000))]),
        }[kind]
    )


@pytest.mark.parametrize("kind", ["small", "empty", "no rows", "scattered", "band", "one long row"])
@pytest.mark.parametrize(("form", "index"), [("csr", np.int32), ("csc", np.int32), ("csr", np.int64)])
def test_each_product_agrees_with_scipy(kind, form, index):
    M, rng = matrix(kind).asformat(form), np.random.default_rng(1)
    M.indptr, M.indices = M.indptr.astype(index), M.indices.astype(index)
    A, (o, n) = HOST.from_host(M), M.shape
    for width in (0, 1, 2, 11):
        V, R = rng.standard_normal((width, 2 * n)).T[::2], rng.standard_normal((o, width))
        for ours, theirs in ((A @ V, M @ V), (A.T @ R, M.T @ R), (A.normal(V), M.T @ (M @ V))):
            np.testing.assert_allclose(ours, theirs, 1e-9, 1e-11, strict=True)
    for w in (None, rng.random((o, 1)).round(1)) if n < 3000 else ():
        np.testing.assert_allclose(A.dense_gram(w), A.gram(w).dense(), 1e-9, strict=True)
    for chosen in (np.flatnonzero(rng.random(n) < 0.4), np.arange(0), np.array([2, 0, 0])):
        assert not (A.take(None, chosen).host() != M[:, chosen]).nnz
    with pytest.raises(ValueError, match="length"):
        A @ np.ones((n + 1, 1))
    assert pickle.loads(pickle.dumps(A)).shape == M.shape


def products_and_steps(kind):
    M = matrix(kind)
    A, (o, n) = HOST.from_host(M), M.shape
    v, r = np.cos(np.arange(n))[:, None], np.sin(np.arange(o))[:, None]
    steps = Steps(Steps.problem(HOST, M, r, cohort=np.arange(n) // 7), fused=True)
    return np.vstack([A @ v, A.T @ r, A.normal(v), steps.after(5)]).tobytes()


@pytest.mark.parametrize("kind", ["scattered", "band"])
def test_neither_the_number_of_threads_nor_of_callers_changes_a_bit(kind, monkeypatch):
    answers = set()
    for threads in (1, 2, 5):
        monkeypatch.setattr(kernels, "threads", lambda threads=threads: threads)
        answers.add(products_and_steps(kind))
    with ThreadPoolExecutor(3) as pool:
        answers.update(pool.map(products_and_steps, [kind] * 3))
    assert len(answers) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_that_is_forked_while_the_threads_linger_multiplies_too(monkeypatch):
    monkeypatch.setattr(kernels, "threads", lambda: 3)
    A, v = HOST.from_host(matrix("band")), np.ones((40_001, 1))
    with warnings.catch_warnings(action="ignore"):  # of forking beside threads
        expected, child = A.normal(v), os.fork()
    if not child:
        os._exit(not np.array_equal(A.normal(v), expected))
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("memory", [2, 4, 10])
def test_the_fused_steps_are_those_of_the_twin(memory):
    """In a cohort, rounding may decide whether a variable is on its bound. The paths then part a little."""
    gaps = []
    for seed in range(memory, 120, 3):
        problem = Steps.random(HOST, seed)
        ours, twin = (Steps(problem, fused, memory).after(6) for fused in (True, False))
        gaps.append(np.linalg.norm(ours - twin) / (1 + np.linalg.norm(twin)))
        assert gaps[-1] < (1e-2 if problem.region.cohorts else 1e-7), seed
    assert np.quantile(gaps, 0.75) < 1e-7


@pytest.mark.parametrize(("order", "width"), [(3, 3), (9, 8), (200, 3), (200, 6)])
def test_a_narrow_band_is_factorized_as_lapack_would(order, width):
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.standard_normal((order, order))), 1 - width)
    K, (scale, shift), B = root @ root.T, 0.5 + rng.random((2, order, 1)), rng.standard_normal((order, 3))
    plan = next(HOST.plans(HOST.from_host(sp.csr_array(K)), "definite", "banded"))
    assert plan.factorize(scale, shift).solve(B) == pytest.approx(
        np.linalg.solve(scale * K * scale.T + np.diagflat(shift), B)
    )
    for at in (0, order - 1):
        with pytest.raises(gx.FactorizationError, match="not definite"):
            plan.factorize(scale, np.where(np.arange(order)[:, None] == at, -1e3, shift))
