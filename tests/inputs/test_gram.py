"""Gram matrices that are singular, or known only to their rounding."""

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx

RNG = np.random.default_rng(0)
COVARIANCE = np.cov(0.05 * RNG.standard_normal((30, 12)))  # of rank 11
ROUNDED = {
    "single": lambda G: G.astype(np.float32),
    "single, stored as double": lambda G: G.astype(np.float32).astype(float),
    "ten digits": np.vectorize(lambda value: float(f"{value:.10g}")),
    "eight decimals": lambda G: G.round(8),
    "sparse": lambda G: sp.csr_array(G.round(10)),
    "a stack": lambda G: np.array([G.round(10)]),
    "skewed": lambda G: G * (1 + 1e-9 * RNG.standard_normal(G.shape)),
}


def gram(on, package, *arguments, **keywords):
    return on.fetch(on.call(package.solve_gram, *arguments, **keywords))


@pytest.mark.parametrize("name", ROUNDED)
def test_a_rounded_covariance_is_solved_as_the_one_that_was_meant(on, name):
    result = gram(on, gx.sllsb, ROUNDED[name](COVARIANCE), np.zeros(30), x_u=0.05)
    x = result.x.ravel()
    assert result.success and x @ COVARIANCE @ x / 2 == pytest.approx(
        gx.sllsb.solve_gram(COVARIANCE, 0 * x, x_u=0.05).obj, abs=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_singular_matrix_in_single_precision_is_still_a_sum_of_squares(on, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((6, 30)).astype(np.float32), rng.standard_normal(6).astype(np.float32)
    result = gram(on, gx.blls, A.T @ A, A.T @ b, 0)
    assert result.success and np.linalg.norm(A @ result.x - b) < 1e-3 and result.x.max() < 100
    falling = gram(on, gx.blls, A.T @ A, A.T @ b + 1, 0)
    assert falling.status == gx.Status.UNBOUNDED and np.abs(A @ falling.ray).max() < 1e-2


@pytest.mark.parametrize("least_norm", [False, True])
@pytest.mark.parametrize("method", ["auto", "active_set", "interior"])
def test_short_sales_on_a_singular_covariance(on, least_norm, method):
    null = np.linalg.eigh(COVARIANCE)[1][:, :19]
    result = gram(on, gx.sllsb, COVARIANCE, np.zeros(30), x_l=-np.inf, least_norm=least_norm, method=method)
    assert result.success and abs(result.obj) < 1e-15 and np.abs(result.x).max() < 100
    assert not least_norm or result.x == pytest.approx(null @ null.sum(0) / np.sum(null.sum(0) ** 2), abs=1e-6)


@pytest.mark.parametrize("L", [None, np.eye(3)])
def test_sigma_counts_towards_definiteness(on, L):
    G, c = np.array([[1, 0.9, 0.9], [0.9, 1, 0.56], [0.9, 0.56, 1]]), np.array([1.0, 0, 0.5])
    result = gram(on, gx.sllsb, G, c, sigma=0.5, L=L)
    assert result.x == pytest.approx(gx.sllsb.solve_gram(G + 0.5 * np.eye(3), c).x)
    with pytest.raises(gx.InputError, match=r"eigenvalue of -0\.013, .* Raise sigma by more than 0\.013"):
        gram(on, gx.sllsb, G, c, sigma=0.01, L=L)


def test_a_small_defect_in_exact_data_is_refused():
    with pytest.raises(gx.InputError, match="eigenvalue of -1e-09"):
        gx.blls.solve_gram(COVARIANCE - 1e-9 * np.eye(30), np.zeros(30))
    with pytest.raises(gx.InputError, match=r"off by 0\.001 of its diagonal"):
        gx.blls.solve_gram(np.array([[1, 0.501], [0.5, 1]]), np.zeros(2))
