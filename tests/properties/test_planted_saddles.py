"""Systems of order 10 to 2,000 that are built to have a solution, or to have none. The seed decides everything."""

import os
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx

SEEDS = range(5000) if os.environ.get("HYPOTHESIS_PROFILE") == "long" else [*range(60), 4148]  # a probe misses there


class Planted(NamedTuple):
    H: sp.csr_array
    A: sp.csr_array
    C: sp.csr_array
    rhs: np.ndarray
    rank: int
    truth: str  # "solvable", "conflict", or "rounding" if all of rhs is that, so that it has a solution only in spirit


def independent_rows(rng, m, n):
    """Each has a pivot that outweighs the rest of it, and some only hold one variable."""
    rest = sp.random_array((m, n), density=min(2 / n, 1), rng=rng, data_sampler=lambda size: rng.integers(-3, 4, size))
    rest = sp.diags_array(1.0 * (rng.random(m) < rng.choice([0, 0.7, 1]))) @ rest
    return sp.csr_array(rest + sp.diags_array(abs(rest).sum(axis=1) + 1, shape=(m, n)))[:, rng.permutation(n)]


def combinations(rng, count, m):
    """Weights for rows that are empty, repeated, multiples, sums of a few, or the sum of all."""
    weights = np.zeros((count, m))
    for row, kind in zip(weights, rng.choice(rng.integers(5, size=2), count), strict=True):
        picked = rng.integers(m, size=[0, 1, 1, 3, 0][kind])
        row[picked] = 1 if kind == 1 else rng.uniform(0.1, 3, len(picked)) * rng.choice([-1, 1], len(picked))
        row -= kind == 4 and not weights.all(axis=1).any()
    return sp.csr_array(weights)


def planted(seed):
    rng = np.random.default_rng(seed)
    order = round(10 * 200 ** rng.random())
    extra = rng.choice([0, 1, 1, 2, 3, order // 20 + 1, order // 5])
    m = rng.integers(1, (order - extra) // 2 + 1)
    n = order - extra - m
    H = [
        sp.diags_array(10 ** rng.uniform(-2, 2, n)),
        sp.diags_array([-1, 2 + 10 ** rng.uniform(-3, 0), -1], offsets=[-1, 0, 1], shape=(n, n)),
        (root := sp.random_array((n, n), density=2 / n, rng=rng)).T @ root + 0.1 * sp.eye_array(n),
    ][rng.integers(3)]
    shuffle = rng.permutation(m + extra)
    mix = sp.vstack([sp.eye_array(m), combinations(rng, extra, m)], format="csr")[shuffle]
    mix = sp.diags_array(10 ** rng.uniform(-2, 2, m + extra) if rng.random() < 0.3 else np.ones(m + extra)) @ mix
    soft = (rng.random(m) < rng.choice([0, 0, 0.3])) & (not extra or mix.nnz < 2 * m + 3 * extra)
    core, H = independent_rows(rng, m, n), sp.csr_array(10.0 ** rng.choice([0, 0, -3, 3]) * H)
    A, C = mix @ core, mix @ sp.diags_array(1.0 * soft) @ mix.T

    x, y = (rng.standard_normal(size) * (rng.random(size) < rng.choice([0.3, 1])) for size in (n, m + extra))
    a, b, truth = H @ x + A.T @ y, A @ x - C @ y, "solvable"
    noise = 2e-16 * rng.standard_normal(m + extra) * np.maximum(abs(A).sum(axis=1), abs(A).max() / 10)
    match rng.integers(6):
        case 0:
            a, b = rng.standard_normal(n), 0 * b
        case 1:  # a Newton step from a feasible point
            a, b = H @ rng.standard_normal(n) + A.T @ y, noise
        case 2:
            a = 0 * a
        case 3:  # the residual of a solve
            a, b, truth = 2e-16 * rng.standard_normal(n) * abs(H).sum(axis=1), noise, "rounding"
    if extra and truth == "solvable" and rng.random() < 0.45:
        row, size = (
            np.argmax(shuffle),
            max(abs(a).max(), abs(b).max(), abs(A).max(), abs(A).max() * abs(a).max() / H.max()),
        )
        b[row], truth = b[row] + size * 10 ** rng.uniform(-3, 0), "conflict"
    return Planted(H, A, C, np.r_[a, b], m, truth), rng


@pytest.mark.parametrize("seed", SEEDS)
def test_no_verdict_is_false(seed):
    (H, A, C, rhs, rank, truth), rng = planted(seed)
    K = sp.block_array([[H, A.T], [A, -C]], format="csr")
    given = [M.toarray() for M in (H, A, C)] if len(rhs) < 400 and rng.random() < 0.4 else (H, A, C)
    ways = [{}] * 4 + [{"factorization": 2}, {"remove_dependencies": False}]
    options = rng.choice(
        [*ways, {"preconditioner": "diagonal", "maxit": 9000}, {"preconditioner": "block", "maxit": 30000}]
    )
    if truth == "conflict":
        with pytest.raises(gx.FactorizationError, match="the system has no solution") as caught:
            gx.sbls.solve(*given, rhs, **options)
        assert caught.value.status == gx.Status.SINGULAR
        return
    result = gx.sbls.solve(*given, rhs, **options)
    assert result.success or (truth == "rounding" and result.status == gx.Status.ILL_CONDITIONED)
    assert result.rank in (rank, None)
    if result.success:
        assert abs(K @ result.xy - rhs).max() <= 1e-8 * abs(rhs).max() + 1e-14 * (abs(K) @ abs(result.xy)).max()
    else:
        assert abs(K @ result.xy - rhs).max() <= 1e-9 * abs(K).max() and abs(result.x).max() < 1e-6
