"""Fits under general linear constraints. The seed also varies the size."""

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from jobs import INF, noisy, sized
from workloads import _clls


def _splines(at, count):
    knots = np.r_[0, 0, 0, np.linspace(0, 1, count - 2), 1, 1, 1]
    return BSpline.design_matrix(at, knots, 3).toarray()


def clls_growth(seed):
    """A rising, concave curve for each of many subjects."""
    rng, o, n, count = sized(seed, 120, 16, 3000)
    t = np.sort(rng.random(o))
    C = np.r_[np.diff(np.eye(n), axis=0), -np.diff(np.eye(n), 2, axis=0)]
    return _clls(_splines(t, n), noisy(rng, t[:, None] ** rng.uniform(0.2, 1, count), 0.1), C, 0, INF)


def clls_sphere(seed):
    """For each voxel, a polynomial on the sphere that is nonnegative in 300 directions."""
    rng, o, count = sized(seed, 90, 500)
    V = rng.standard_normal((o + 300 + 2 * count, 3))
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    powers = np.array([(i, j, 8 - i - j) for i in range(9) for j in range(9 - i)])
    basis = np.linalg.qr(np.prod(V[: o + 300, None] ** powers, axis=2))[0]
    peaks = np.exp(-12 * (1 - (V[:o] @ V[o + 300 :].T) ** 2))
    return _clls(basis[:o], noisy(rng, peaks[:, :count] + peaks[:, count:], 0.05), basis[o:], 0, INF, sigma=1e-3)


def clls_surface(seed):
    """One surface that rises in both directions."""
    rng, o, k = sized(seed, 5000, 12)
    P, step = rng.random((o, 2)), np.diff(np.eye(k), axis=0)
    A = (_splines(P[:, 0], k)[:, :, None] * _splines(P[:, 1], k)[:, None]).reshape(o, -1)
    C = np.r_[np.kron(step, np.eye(k)), np.kron(np.eye(k), step)]
    return _clls(A, noisy(rng, np.tanh(8 * P[:, 0] * P[:, 1] - 2), 0.3), C, 0, INF, sigma=1e-3)


def clls_sectors(seed):
    """Tracking an index, with limits on each sector and on a carbon score."""
    rng, o, n = sized(seed, 1000, 400)
    A = noisy(rng, rng.standard_normal((o, 8)) @ rng.random((8, n)), 1)
    C = np.r_[np.ones((1, n)), np.eye(12)[rng.integers(12, size=n)].T, rng.lognormal(0, 1, (1, n))]
    b = noisy(rng, A @ rng.dirichlet(np.full(n, 0.1)), 0.05)
    return _clls(A, b, C, np.r_[1, np.full(12, 0.06), -INF], np.r_[1, np.full(12, 0.11), 0.9], 0, 0.03)


def clls_survey(seed):
    """The weights nearest to one that meet known totals."""
    rng, n = sized(seed, 20_000)
    groups = [sp.csr_matrix((np.ones(n), (rng.integers(k, size=n), np.arange(n)))) for k in (50, 20, 2)]
    C = sp.vstack([*groups, 600 * rng.lognormal(0, 0.7, (1, n))], format="csr")
    totals = C @ np.exp(0.15 * rng.standard_normal(72) @ sp.vstack(groups)).clip(0.55, 1.9)
    return _clls(sp.eye(n, format="csr"), np.ones(n), C, totals, totals, 0.5, 2)


def clls_table(seed):
    """A large table that rises along its rows and its columns."""
    rng, k = sized(seed, 120)
    step, (y, x) = sp.diags([-1.0, 1.0], [0, 1], shape=(k - 1, k)), np.mgrid[:k, :k].reshape(2, -1) / k
    C = sp.vstack([sp.kron(step, sp.eye(k)), sp.kron(sp.eye(k), step)], format="csr")
    return _clls(sp.eye(k * k, format="csr"), noisy(rng, x * y + x, 0.2), C, 0, INF)


JOBS = {name: build for name, build in list(globals().items()) if name.startswith("clls")}
