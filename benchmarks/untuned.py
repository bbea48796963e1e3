"""Ten jobs from other fields, on which nothing has been tuned. They show what to expect on a job of your own.

Keep it so: once a change is made for one of them, move it to the others and write a new one.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.spatial

from jobs import INF, few_of, noisy, sized, stack
from workloads import _blls, _clls, _sbls, _sllsb


def blls_pollution(seed):
    """The sources of each day's dust, from its chemical species."""
    rng, species, sources, days = sized(seed, 45, 14, 3650)
    A = rng.lognormal(0, 1.5, (species, sources))
    A /= A.mean(axis=1, keepdims=True)
    return _blls(A, A @ few_of(rng, sources, days, 8) * rng.lognormal(0, 0.15, (species, days)), 0, INF)


def blls_muscles(seed):
    """The effort of each muscle, in each frame of a walk."""
    rng, frames, joints, muscles = sized(seed, 1000, 12, 80)
    phase = np.linspace(0, 40, frames)[:, None, None]
    arms = rng.standard_normal((joints, muscles)) * (rng.random((joints, muscles)) < 0.25)
    A = arms * (1 + 0.3 * np.sin(phase + 6 * rng.random((joints, muscles))))
    torques = 3 * np.sin(phase[:, 0] + 6 * rng.random(joints))
    return stack(A, torques, x_l=np.zeros(muscles), x_u=np.ones(muscles)) | dict(sigma=1e-2)


def blls_gamma(seed):
    """A spectrum of gamma rays, freed from the detector's response."""
    rng, n = sized(seed, 1024)
    energy = np.arange(1, n + 1.0)
    width = 0.15 * np.sqrt(energy) + 0.5
    A = np.exp(-(((energy[:, None] - energy) / width) ** 2) / 2) / width + 3 * (energy[:, None] < 0.8 * energy) / energy
    source = 1e4 * few_of(rng, n, 1, 25)[:, 0] + 200 * np.exp(-5 * energy / n)
    return _blls(A, rng.poisson(A @ source).astype(float), 0, INF)


def blls_contact(seed):
    """The pressure where a rough ball touches an elastic plate."""
    rng, k = sized(seed, 40)
    points = np.mgrid[:k, :k].reshape(2, -1).T / k - 0.5
    compliance = 1 / np.maximum(scipy.spatial.distance_matrix(points, points), 0.28 / k)
    R = scipy.linalg.cholesky(compliance)
    overlap = noisy(rng, 0.25 - (points**2).sum(axis=1), 0.003)
    return _blls(R, scipy.linalg.solve_triangular(R, overlap, trans="T"), 0, INF)


def blls_methane(seed):
    """Emissions on a map, from the air that reaches towers downwind."""
    rng, o, k = sized(seed, 4000, 110)
    steps = rng.standard_normal((o, 1, 2)) + 0.8 * rng.standard_normal((o, 80, 2))
    y, x = np.moveaxis((k * rng.random((o, 1, 2)) + steps.cumsum(axis=1)).astype(int) % k, 2, 0)
    places = np.repeat(np.arange(o), 80), (k * y + x).ravel()
    A = sp.csr_matrix((np.tile(0.97 ** np.arange(80), o), places), shape=(o, k * k))
    return _blls(A, noisy(rng, A @ (rng.lognormal(0, 1, k * k) * (rng.random(k * k) < 0.1)), 0.5), 0, INF, sigma=0.3)


def sllsb_ensemble(seed):
    """The blend of many models that predicts best."""
    rng, o, n = sized(seed, 100_000, 60)
    truth = rng.standard_normal(o)
    errors = noisy(rng, rng.standard_normal((o, 5)) @ rng.random((5, n)), rng.uniform(0.1, 1, n))
    return _sllsb(truth[:, None] + 0.3 * errors, truth)


def sllsb_topics(seed):
    """The share of each topic in each document."""
    rng, words, topics, count = sized(seed, 3000, 80, 2000)
    A = rng.dirichlet(np.full(words, 0.05), topics).T
    counts = rng.poisson(300 * A @ rng.dirichlet(np.full(topics, 0.05), count).T)
    return _sllsb(A, counts / counts.sum(axis=0))


def clls_options(seed):
    """Option prices made free of arbitrage, on each trading day."""
    rng, strikes, days = sized(seed, 50, 1000)
    at, spread = np.linspace(-0.5, 0.5, strikes)[:, None], rng.uniform(0.03, 0.15, days)
    slopes = np.diff(np.eye(strikes), axis=0) * (strikes - 1)
    C = np.r_[slopes[[0, -1]], np.diff(slopes, axis=0)]
    c_l, c_u = np.r_[-1, -1, np.zeros(strikes - 2)], np.r_[0, 0, np.full(strikes - 2, INF)]
    return _clls(np.eye(strikes), noisy(rng, spread * np.logaddexp(0, -at / spread), 0.002), C, c_l, c_u, 0)


def sbls_pipes(seed):
    """The flows and pressures in a town's water pipes."""
    rng, junctions = sized(seed, 60_000)
    corners = scipy.spatial.Delaunay(rng.random((junctions, 2))).simplices
    pipes = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:]], axis=1), axis=0)
    places = pipes.ravel(), np.repeat(np.arange(len(pipes)), 2)
    A = sp.csr_matrix((np.tile([1.0, -1.0], len(pipes)), places))[10:]  # the first are reservoirs
    return _sbls(sp.diags(rng.lognormal(0, 2, len(pipes))), A, None, seed)


def wcp_table(seed):
    """The central table among all with given row and column sums."""
    rng, rows, columns = sized(seed, 200, 150)
    A = sp.vstack([sp.kron(sp.eye(rows), np.ones(columns)), sp.kron(np.ones(rows), sp.eye(columns))], format="csr")
    sums = A @ np.kron(rng.lognormal(0, 1, rows), rng.lognormal(0, 1, columns))
    return dict(A=A, c_l=sums, c_u=sums, x_l=np.zeros(rows * columns), x_u=np.full(rows * columns, INF))


JOBS = {name: build for name, build in list(globals().items()) if getattr(build, "__module__", "") == __name__}
