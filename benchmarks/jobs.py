"""Fits as users bring them, one family for each. The seed also varies the size, by up to a factor of 1.5 each way.

A 3-D A is a stack of problems, with one row of b for each. With `in_turn`, each depends on the one before, as
inside an outer optimizer, so they must be solved by separate calls.
"""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from workloads import DATA, _blls, _blocks, _scattered, _sllsb

INF = np.inf
# These need simplex/usgs_1995_library.npz, or clients/dipy_small_64D.npz and clients/dipy_small_101D.npz, in DATA.
NEEDS_DATA = {"blls_dipy", "blls_library", "sllsb_library"}


def sized(seed, *usual):
    """A generator, and sizes near the usual ones. Seed 0 has the usual sizes."""
    rng = np.random.default_rng(seed)
    return rng, *(round(size * 1.5 ** (rng.uniform(-1, 1) if seed else 0)) for size in usual)


def few_of(rng, n, count, each):
    """`count` columns of length n, with about `each` positive entries in each."""
    X = np.zeros((n, count))
    X[rng.integers(n, size=(each, count)), np.arange(count)] = rng.random((each, count))
    return X


def noisy(rng, B, level):
    return B + level * rng.standard_normal(B.shape)


def minerals():
    return np.load(DATA / "simplex/usgs_1995_library.npz")["endmembers"].astype(float)


def stack(A, b, **rest):
    return dict(A=A, b=b, sigma=0.0, **rest)


# Batches on one matrix, where few variables end up free.


def blls_relaxometry(seed):
    """Decay times in each voxel of an MRI scan."""
    rng, echoes, n, count = sized(seed, 48, 60, 5000)
    t = 0.008 * np.arange(1, echoes + 1)[:, None]
    pools = [(0.15, 0.012, 0.03), (0.8, 0.06, 0.1), (0.05, 1, 2)]
    B = sum(share * np.exp(-t / rng.uniform(low, high, count)) for share, low, high in pools)
    return _blls(np.exp(-t / np.geomspace(0.008, 2, n)), noisy(rng, B, 0.003), 0, INF)


def blls_fibres(seed):
    """Crossing fibres in each voxel of a diffusion scan."""
    rng, o, n, count = sized(seed, 90, 300, 1000)

    def directions(size):
        V = rng.standard_normal((3, size))
        return V / np.linalg.norm(V, axis=0)

    gradients = directions(o).T
    A, *fibres = (np.exp(-0.6 - 3.5 * (gradients @ directions(size)) ** 2) for size in (n, count, count))
    return _blls(A, noisy(rng, sum(rng.random(count) * fibre for fibre in fibres), 0.01), 0, INF)


def blls_dipy(seed):
    """Fibres in measured voxels, as DIPY poses them."""
    scan = np.load(DATA / "clients" / ("dipy_small_64D.npz" if seed % 2 else "dipy_small_101D.npz"))
    return _blls(scan["A"], scan["b"], 0, INF)


def blls_signatures(seed):
    """Mutations in each tumour, as a sum of signatures."""
    rng, n, count = sized(seed, 70, 3000)
    A = rng.dirichlet(np.full(96, 0.3), n).T
    return _blls(A, rng.poisson(2000 * A @ few_of(rng, n, count, 5)).astype(float), 0, INF)


def blls_library(seed):
    """Pixels unmixed against a library of measured minerals."""
    (rng, count), A = sized(seed, 300), minerals()
    return _blls(A, noisy(rng, A @ few_of(rng, A.shape[1], count, 4), 0.005), 0, INF)


def blls_mel(seed):
    """A power spectrum from its mel bands, for each frame."""
    rng, o, n, count = sized(seed, 128, 1025, 100)
    f, edges = np.linspace(0, 11025, n), 700 * (np.geomspace(1, 1 + 11025 / 700, o + 2) - 1)[:, None]
    rising, falling = (f - edges[:-2]) / np.diff(edges, axis=0)[:-1], (edges[2:] - f) / np.diff(edges, axis=0)[1:]
    A = np.clip(np.minimum(rising, falling), 0, None)
    return _blls(A, A @ rng.exponential(1, (n, count)) ** 3 * rng.lognormal(0, 0.7, (o, count)), 0, INF)


def sllsb_library(seed):
    """Pixels as shares of a library of measured minerals."""
    (rng, count), A = sized(seed, 300), minerals()
    X = few_of(rng, A.shape[1], count, 4)
    return _sllsb(A, noisy(rng, A @ (X / X.sum(axis=0)), 0.005))


def sllsb_archetypes(seed):
    """A few points projected onto the hull of many."""
    rng, o, n = sized(seed, 30, 5000)
    A = noisy(rng, rng.standard_normal((o, 8)) @ rng.dirichlet(np.full(8, 0.5), n).T, 0.05)
    return _sllsb(A, 1.2 * A[:, :20])


def sllsb_codes(seed):
    """Many points as mixtures of archetypes."""
    rng, o, n, count = sized(seed, 100, 40, 5000)
    A = rng.random((o, n))
    return _sllsb(A, noisy(rng, A @ rng.dirichlet(np.full(n, 0.2), count).T, 0.05))


# One dense problem, ill-conditioned.


def blls_laplace(seed):
    """A distribution of decay rates, as in NMR."""
    rng, o, n = sized(seed, 1000, 150)
    A, at = np.exp(-np.geomspace(1e-3, 10, o)[:, None] / np.geomspace(1e-3, 10, n)), np.linspace(0, 1, n)
    x = np.exp(-(((at - 0.33) / 0.04) ** 2)) + 0.5 * np.exp(-(((at - 0.66) / 0.06) ** 2))
    return _blls(A, noisy(rng, A @ x, 0.01), 0, INF)


def blls_orbits(seed):
    """A galaxy's profile as a sum of orbits."""
    rng, o, n = sized(seed, 800, 2500)
    t = np.linspace(0, 1, o)[:, None]
    A = sum(rng.random(n) * np.exp(-(((t - rng.random(n)) / rng.uniform(0.005, 0.1, n)) ** 2)) for _ in range(3))
    return _blls(A, A @ rng.exponential(1, n) * noisy(rng, np.ones(o), 0.02), 0, INF)


def blls_actuators(seed):
    """The limited actuators of a deformable mirror."""
    rng, n = sized(seed, 400)
    modes = np.geomspace(1, 1e-4, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    return _blls(rng.standard_normal((2 * n, n)) @ modes, rng.standard_normal(2 * n), -1, 1)


def sllsb_density(seed):
    """The weights of a mixture on a fine grid."""
    rng, o, n = sized(seed, 600, 1000)
    A = np.exp(-2 * (np.linspace(-5, 5, o)[:, None] - np.linspace(-4, 4, n)) ** 2)
    return _sllsb(A, noisy(rng, A @ rng.dirichlet(np.full(n, 0.01)), 0.003))


# Sparse and matrix-free.


def blls_tomography(seed):
    """An image from its projections."""
    rng, k, angles = sized(seed, 128, 60)
    (y, x), bins = np.mgrid[:k, :k].reshape(2, -1) - (k - 1) / 2, 3 * k // 2

    def view(angle):
        left, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + bins / 2, 1)
        places = np.r_[left, left + 1].astype(int), np.tile(np.arange(k * k), 2)
        return sp.csr_matrix((np.r_[1 - share, share], places), shape=(bins, k * k))

    A = sp.vstack([view(angle) for angle in np.arange(angles) * np.pi / angles], format="csr")
    return _blls(A, noisy(rng, A @ _blocks(rng, k), 0.3), 0, INF, sigma=1.0)


def blls_dose(seed):
    """The intensities of the beams in radiotherapy."""
    rng, o, width = sized(seed, 20_000, 150)
    voxels, beams = rng.uniform(-1, 1, (o, 2)), []
    for angle in np.arange(7) * 2 * np.pi / 7:
        across, depth = (voxels @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T[:, :, None]
        dose = np.exp(-(((across - np.linspace(-0.6, 0.6, width)) * width / 2.25) ** 2) - 0.3 * depth)
        beams.append(sp.csr_matrix(dose * (dose > 1e-3)))
    target = ((voxels**2).sum(axis=1) < 0.2) & (((voxels - 0.15) ** 2).sum(axis=1) > 0.02)
    return _blls(sp.hstack(beams, format="csr"), target.astype(float), 0, INF)


def blls_obstacle(seed):
    """A membrane over a bumpy floor."""
    rng, k = sized(seed, 150)
    step, (y, x) = sp.diags([1.0, -1.0], [0, -1], shape=(k + 1, k)), np.mgrid[:k, :k].reshape(2, -1) / k
    A = sp.vstack([sp.kron(step, sp.eye(k)), sp.kron(sp.eye(k), step)], format="csr")
    return _blls(A, np.zeros(A.shape[0]), np.sin(9 * x) * np.sin(7 * y + rng.random()) - 0.3, INF)


def blls_spikes(seed):
    """Spikes from a calcium trace."""
    rng, n, length = sized(seed, 15_000, 120)
    A = sp.diags(0.95 ** np.arange(length), -np.arange(length), shape=(n, n), format="csr")
    return _blls(A, noisy(rng, A @ (rng.random(n) < 0.02), 0.2), 0, INF)


def blls_traffic(seed):
    """Flows on routes from counts on links."""
    rng, o = sized(seed, 1000)
    A = abs(_scattered(rng, 10 * o, o, 12)).sign().T.tocsr()
    flows = rng.exponential(1, 10 * o) * (rng.random(10 * o) < 0.05)
    return _blls(A, A @ flows * noisy(rng, np.ones(o), 0.1), 0, INF, sigma=1e-3)


def blls_stars(seed):
    """Stars behind a blur that is applied by FFT."""
    rng, k = sized(seed, 200)
    gain = np.exp(-80 * (scipy.fft.fftfreq(k)[:, None] ** 2 + scipy.fft.rfftfreq(k) ** 2))

    def blur(x):
        return scipy.fft.irfft2(gain * scipy.fft.rfft2(x.reshape(k, k)), (k, k)).ravel()

    sky = rng.exponential(10, k * k) * (rng.random(k * k) < 0.005)
    return _blls(LinearOperator((k * k, k * k), blur, blur, dtype=float), noisy(rng, blur(sky), 0.01), 0, INF)


def sllsb_routes(seed):
    """How each demand splits over five routes."""
    rng, o = sized(seed, 1000)
    demands = sp.diags(np.repeat(rng.exponential(1, 2 * o), 5))
    A = sp.csr_matrix(abs(_scattered(rng, 10 * o, o, 12)).sign().T @ demands)
    b = A @ rng.dirichlet(np.full(5, 0.3), 2 * o).ravel() * noisy(rng, np.ones(o), 0.1)
    return _sllsb(A, b, cohort=np.arange(10 * o) // 5, sigma=1e-3)


# Many small problems, each with its own matrix.


def blls_stack(seed):
    """Small fits, each with its own matrix."""
    rng, count, o, n = sized(seed, 5000, 40, 8)
    A = rng.random((count, o, n))
    b = np.einsum("son,ns->so", A, few_of(rng, n, count, 3))
    return stack(A, noisy(rng, b, 0.05), x_l=np.zeros(n), x_u=np.full(n, INF))


def blls_in_turn(seed):
    """Small fits, one call at a time."""
    rng, o, n = sized(seed, 200, 60)
    A = rng.random((200, o, n))
    b = np.einsum("son,ns->so", A, few_of(rng, n, 200, 10))
    return stack(A, noisy(rng, b, 0.05), x_l=np.zeros(n), x_u=np.full(n, INF), in_turn=True)


def _panels(rng, count, periods, donors):
    trends = rng.standard_normal((count, periods, 3)).cumsum(axis=1) @ rng.standard_normal((count, 3, donors + 1))
    panels = noisy(rng, 100 + 5 * trends, 1)
    return stack(panels[:, :, 1:].copy(), panels[:, :, 0].copy(), cohort=None)


def sllsb_placebos(seed):
    """A synthetic control for each of many panels."""
    return _panels(*sized(seed, 2000, 20, 38))


def sllsb_in_turn(seed):
    """Synthetic controls, one call at a time."""
    return _panels(*sized(seed, 200, 20, 38)) | dict(in_turn=True)


# Other fields and shapes.


def blls_slip(seed):
    """The slip on a fault, smoothed."""
    rng, stations, k = sized(seed, 600, 30)
    patches, at = np.mgrid[:k, :k].reshape(2, -1).T / k, rng.uniform(-0.5, 1.5, (stations, 1, 2))
    offsets = at - patches
    cubes = ((offsets**2).sum(axis=2) + (0.1 + 0.3 * patches[:, 1]) ** 2) ** 1.5
    G = np.r_[offsets[:, :, 0] / cubes, offsets[:, :, 1] / cubes] / k**2
    line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(k, k))
    slip = np.maximum(6 * np.exp(-12 * ((patches - 0.4) ** 2).sum(axis=1)) - 1, 0)
    A = np.r_[G, 0.02 * sp.kronsum(line, line).toarray()]
    return _blls(A, np.r_[noisy(rng, G @ slip, 0.02), np.zeros(k * k)], 0, 4)


def blls_survey(seed):
    """Limited corrections to the weights of a survey."""
    rng, questions, n = sized(seed, 25, 20_000)
    answers = rng.integers(6, size=(questions, n)) + 6 * np.arange(questions)[:, None]
    A = sp.csr_matrix((np.ones(answers.size), (answers.ravel(), np.tile(np.arange(n), questions))))
    return _blls(A, A @ np.ones(n) * rng.normal(0, 0.06, A.shape[0]), -0.5, 1.0, sigma=1.0)


def blls_thrusters(seed):
    """The thrust of each propeller, for many commands."""
    rng, n, count = sized(seed, 14, 5000)
    return _blls(rng.standard_normal((6, n)), 4 * rng.standard_normal((6, count)), -1, 1, sigma=1e-3)


def blls_filter(seed):
    """A low-pass filter with limited coefficients."""
    _, o, n = sized(seed, 400, 80)
    frequencies = np.linspace(0, np.pi, o)
    frequencies = frequencies[(frequencies < 1) | (frequencies > 1.2)]
    return _blls(np.cos(frequencies[:, None] * np.arange(n)), 1.0 * (frequencies < 1), -0.1, 0.1)


def blls_isotopes(seed):
    """Overlapping isotope patterns in a mass spectrum, in no order."""
    rng, o, n = sized(seed, 60_000, 8000)
    starts, span = rng.integers(o - 60, size=n), np.arange(60)
    patterns = sum(np.exp(-(((span - 5 - 10 * j) / 2) ** 2)) * rng.random((n, 1)) * 0.7**j for j in range(5))
    A = sp.csr_matrix((patterns.ravel(), ((starts[:, None] + span).ravel(), np.repeat(np.arange(n), 60))), shape=(o, n))
    return _blls(A, noisy(rng, A @ (rng.exponential(5, n) * (rng.random(n) < 0.3)), 0.1), 0, INF)


def sllsb_ancestry(seed):
    """Each person's shares of related populations."""
    rng, o, n, count = sized(seed, 20_000, 25, 200)
    A = np.clip(noisy(rng, rng.uniform(0.1, 0.9, (o, 1)) + np.zeros(n), 0.05), 0.01, 0.99)
    return _sllsb(A, rng.binomial(2, A @ rng.dirichlet(np.full(n, 0.1), count).T) / 2)


def sllsb_markov(seed):
    """The transition matrix of a Markov chain."""
    rng, periods, states = sized(seed, 150, 50)
    before, P = rng.dirichlet(np.ones(states), periods), rng.dirichlet(np.full(states, 0.1), states)
    A = sp.kron(before, sp.eye(states), format="csr")
    return _sllsb(A, noisy(rng, before @ P, 0.002).ravel(), cohort=np.arange(states**2) // states)


JOBS = {name: build for name, build in list(globals().items()) if name.split("_")[0] in ("blls", "sllsb")}
