"""The problems that speed is measured on. Each builder takes a seed and returns a plain dict."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

# A folder with lsq/illc1850.mtx.gz, lsq/illc1850_b.mtx.gz and simplex/jasper_ridge.npz, if there is one.
DATA = Path(os.environ.get("BENCHMARK_DATA", "data"))
NEEDS_DATA = {"blls_illc1850", "sllsb_unmix"}


def _blls(A, b, x_l, x_u, sigma=0.0):
    n = A.shape[1]
    return dict(A=A, b=b, x_l=np.full(n, x_l, float), x_u=np.full(n, x_u, float), sigma=sigma)


def _sllsb(A, b, cohort=None, sigma=0.0):
    return dict(A=A, b=b, cohort=cohort, sigma=sigma)


def _clls(A, b, C, c_l, c_u, x_l=-np.inf, x_u=np.inf, sigma=0.0):
    m = C.shape[0]
    return _blls(A, b, x_l, x_u, sigma) | dict(C=C, c_l=np.full(m, c_l, float), c_u=np.full(m, c_u, float))


def _scattered(rng, m, n, per_row):
    rows = np.repeat(np.arange(m), per_row)
    cols = rng.integers(n, size=rows.size)
    return sp.csr_matrix((rng.standard_normal(rows.size), (rows, cols)), shape=(m, n))


def _blocks(rng, k):
    """A k by k picture of overlapping rectangles, black and white over much of its area."""
    image = np.zeros((k, k))
    for _ in range(30):
        i, j = rng.integers(k, size=2)
        h, w = rng.integers(k // 16, k // 4, size=2)
        image[i : i + h, j : j + w] = rng.choice([0.0, 0.4, 1.0])
    return image.ravel()


def _laplacian(k, dimensions):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(k, k))
    grid = line
    for _ in range(dimensions - 1):
        grid = sp.kronsum(grid, line)
    return sp.csr_matrix(grid)


def blls_dense(seed):
    """A random matrix."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((4000, 1500))
    return _blls(A, A @ rng.standard_normal(1500) + rng.standard_normal(4000), 0, np.inf)


def blls_spectrum(seed):
    """A spectrum of overlapping peaks."""
    rng = np.random.default_rng(seed)
    t, centres = np.linspace(0, 1, 2000), np.linspace(0, 1, 600)
    A = np.exp(-(((t[:, None] - centres) / 0.01) ** 2))
    x = rng.random(600) * (rng.random(600) < 0.1)
    return _blls(A, A @ x + 0.01 * rng.standard_normal(2000), 0, np.inf)


def blls_sparse(seed, n=50_000):
    """A random matrix whose factors fill in."""
    rng = np.random.default_rng(seed)
    A = _scattered(rng, 4 * n, n, 5)
    return _blls(A, A @ rng.standard_normal(n) + rng.standard_normal(4 * n), -0.5, 1.0)


def blls_deblur(seed, k=256):
    """A blurred picture, within black and white."""
    rng = np.random.default_rng(seed)
    taps = np.exp(-0.5 * (np.arange(-3, 4) / 1.2) ** 2)
    line = sp.diags(taps / taps.sum(), range(-3, 4), shape=(k, k))
    A = sp.kron(line, line, format="csr")
    return _blls(A, A @ _blocks(rng, k) + 0.01 * rng.standard_normal(k * k), 0, 1, sigma=1e-3)


def blls_smooth(seed, n=100_000):
    """A long signal smoothed inside a band."""
    rng = np.random.default_rng(seed)
    curvature = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n))
    A = sp.vstack([sp.eye(n), 100 * curvature], format="csr")
    signal = np.sin(np.arange(n) / 150) + 0.3 * rng.standard_normal(n)
    return _blls(A, np.r_[signal, np.zeros(n - 2)], -0.8, 0.8)


def blls_full_row(seed, n=100_000):
    """The identity above a row of ones."""
    rng = np.random.default_rng(seed)
    A = sp.vstack([sp.eye(n), np.ones((1, n))], format="csr")
    return _blls(A, np.r_[rng.standard_normal(n), n / 4], 0, 2)


def blls_illc1850(seed):
    """The surveying problem ILLC1850."""
    A = sp.csr_matrix(scipy.io.mmread(DATA / "lsq/illc1850.mtx.gz"))
    b = np.asarray(scipy.io.mmread(DATA / "lsq/illc1850_b.mtx.gz")).ravel()
    return _blls(A, b, 0, np.inf)


def blls_many(seed):
    """Many fits on a few columns."""
    rng = np.random.default_rng(seed)
    A = rng.random((200, 12))
    X = rng.random((12, 20_000)) * (rng.random((12, 20_000)) < 0.4)
    return _blls(A, A @ X + 0.05 * rng.standard_normal((200, 20_000)), 0, np.inf)


def sllsb_dense(seed):
    """A portfolio that tracks an index."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((2500, 10)) @ rng.standard_normal((10, 800))
    A += rng.standard_normal(A.shape)
    return _sllsb(A, A @ rng.dirichlet(np.full(800, 0.05)) + 0.3 * rng.standard_normal(2500))


def sllsb_wide(seed):
    """Far more donors than observations."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((100, 10_000))
    return _sllsb(A, rng.standard_normal(100))


def sllsb_labels(seed, k=100, labels=4):
    """Soft segmentation, with a simplex for each pixel."""
    rng = np.random.default_rng(seed)
    step = sp.diags([-1.0, 1.0], [0, 1], shape=(k - 1, k))
    edges = sp.vstack([sp.kron(step, sp.eye(k)), sp.kron(sp.eye(k), step)])
    A = sp.kron(sp.vstack([sp.eye(k * k), edges]), sp.eye(labels), format="csr")
    truth = np.eye(labels)[np.rint(_blocks(rng, k) * (labels - 1)).astype(int)].ravel()
    b = np.r_[truth + 0.5 * rng.standard_normal(truth.size), np.zeros(edges.shape[0] * labels)]
    return _sllsb(A, b, cohort=np.repeat(np.arange(k * k), labels))


def sllsb_chain(seed, n=100_000):
    """A chain of a hundred simplices."""
    rng = np.random.default_rng(seed)
    A = sp.diags([1.0, -1.0], [0, -1], shape=(n + 1, n), format="csr")
    return _sllsb(A, 0.01 * rng.standard_normal(n + 1), cohort=np.arange(n) // 1000, sigma=1e-2)


def sllsb_unmix(seed):
    """Unmixing the Jasper Ridge scene."""
    scene = np.load(DATA / "simplex/jasper_ridge.npz")
    pixels = scene["pixels"].astype(float)
    endmembers = scene["endmembers"].astype(float)
    return _sllsb(endmembers / endmembers.max(), pixels / pixels.max())


def _sbls(H, A, C, seed):
    rhs = np.random.default_rng(seed).standard_normal(sum(A.shape))
    return dict(H=sp.csr_matrix(H), A=sp.csr_matrix(A), C=C, rhs=rhs)


def _control(k, dimensions, seed):
    L = _laplacian(k, dimensions)
    n = L.shape[0]
    H = sp.diags(np.r_[np.ones(n), np.full(n, 1e-2)])
    return _sbls(H, sp.hstack([L, -sp.eye(n)]), None, seed)


def sbls_control2d(seed):
    """Control of Poisson's equation in 2-D."""
    return _control(250, 2, seed)


def sbls_control3d(seed):
    """Control of Poisson's equation in 3-D."""
    return _control(25, 3, seed)


def sbls_stokes(seed, k=150):
    """Stabilised Stokes flow, where C is not zero."""
    L, d = _laplacian(k, 2), sp.diags([-0.5, 0.5], [-1, 1], shape=(k, k))
    A = sp.hstack([sp.kron(d, sp.eye(k)), sp.kron(sp.eye(k), d)])
    return _sbls(sp.block_diag([L, L]), A, 0.1 * L, seed)


def sbls_barrier(seed, n=20_000):
    """A late step of an interior-point method."""
    rng = np.random.default_rng(seed)
    A = _scattered(rng, n // 4, n, 4) + sp.eye(n // 4, n)
    return _sbls(sp.diags(10 ** rng.uniform(-4, 4, n)), A, None, seed)


def wcp_flow(seed, k=150):
    """Flows on a grid with capacities."""
    rng = np.random.default_rng(seed)
    step = sp.diags([-1.0, 1.0], [0, 1], shape=(k - 1, k))
    A = sp.vstack([sp.kron(step, sp.eye(k)), sp.kron(sp.eye(k), step)]).T.tocsr()
    capacity = rng.uniform(1, 10, A.shape[1])
    supply = A @ (capacity * rng.uniform(0.01, 0.3, capacity.size))
    return dict(A=A, c_l=supply, c_u=supply.copy(), x_l=np.zeros(capacity.size), x_u=capacity)


def wcp_cuts(seed):
    """A box cut by many half-spaces."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3000, 200))
    c_u = A @ rng.uniform(1, 3, 200) + rng.uniform(0.1, 2, 3000)
    return dict(A=A, c_l=np.full(3000, -np.inf), c_u=c_u, x_l=np.full(200, -10.0), x_u=np.full(200, 10.0))


WORKLOADS = {
    name: builder for name, builder in list(globals().items()) if name.split("_")[0] in ("blls", "sllsb", "sbls", "wcp")
}
