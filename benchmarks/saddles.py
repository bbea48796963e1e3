"""Saddle-point systems as finite-element and control codes assemble them. The seed also varies the size."""

from functools import reduce

import numpy as np
import scipy.sparse as sp

from jobs import sized
from workloads import DATA, _control, _sbls

NEEDS_DATA = {"sbls_taylor_hood"}  # clients/taylor_hood_3d.npz in DATA


def _tridiagonal(size, middle, beside):
    return sp.diags([beside, middle, beside], [-1, 0, 1], shape=(size, size))


def _closed_box(k, dimensions, seed):
    """Velocities on the inner faces of the cells. The rows of A sum to zero, so the pressure has a free constant."""
    viscous, divergence = [], []
    for across in np.eye(dimensions, dtype=bool):
        viscous.append(reduce(sp.kronsum, [_tridiagonal(size, 2.0, -1.0) for size in (k - across)[::-1]]))
        factors = [sp.eye(k, k - 1) - sp.eye(k, k - 1, -1) if own else sp.eye(k) for own in across]
        divergence.append(reduce(lambda M, N: sp.kron(M, N, "csr"), factors))
    p = _sbls(sp.block_diag(viscous), sp.hstack(divergence), None, seed)
    p["rhs"][-(k**dimensions) :] = 0
    return p


def sbls_cavity2d(seed):
    """Stokes flow in a closed square."""
    return _closed_box(sized(seed, 200)[1], 2, seed)


def sbls_cavity3d(seed):
    """Stokes flow in a closed cube."""
    return _closed_box(round(np.cbrt(sized(seed, 14_000)[1])), 3, seed)


def sbls_taylor_hood(seed):
    """Stokes flow by 3-D finite elements, assembled by scikit-fem."""
    arrays = np.load(DATA / "clients/taylor_hood_3d.npz")
    H, A = (sp.csr_matrix((arrays[f"{M}_data"], arrays[f"{M}_indices"], arrays[f"{M}_indptr"])) for M in "HA")
    return dict(H=H, A=A, C=None, rhs=arrays["rhs"])


def sbls_darcy(seed):
    """Flow through porous rock, by mixed finite elements."""
    rng, k = sized(seed, 250)
    mass, jump, cells = _tridiagonal(k + 1, 4.0, 1.0), np.diff(np.eye(k + 1), axis=0), sp.eye(k)
    resistance = sp.diags(rng.lognormal(size=2 * k * (k + 1)))
    H = resistance @ sp.block_diag([sp.kron(mass, cells), sp.kron(cells, mass)]) @ resistance
    return _sbls(H, sp.hstack([sp.kron(jump, cells), sp.kron(cells, jump)]), None, seed)


def _steered(seed, usual, inputs=4):
    """Each step has a state and some inputs, and its constraint is the dynamics."""
    rng, steps, states = sized(seed, usual, 12)
    dynamics, cost = np.linalg.qr(rng.standard_normal((states, states)))[0], rng.standard_normal((states + inputs,) * 2)
    this = np.hstack([-np.eye(states), rng.standard_normal((states, inputs))])
    A = sp.kron(sp.eye(steps), this) + sp.kron(sp.eye(steps, k=-1), np.pad(dynamics, ((0, 0), (0, inputs))))
    return _sbls(sp.block_diag([cost @ cost.T + np.eye(len(cost))] * steps), A, None, seed)


def sbls_trajectory(seed):
    """Optimal control over a long horizon."""
    return _steered(seed, 2000)


def sbls_predictive(seed):
    """Predictive control over a short horizon."""
    return _steered(seed, 20)


def sbls_spline(seed):
    """A thin-plate spline, whose H is dense and indefinite."""
    rng, n = sized(seed, 2000)
    points = rng.random((n, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    H = distances**2 * np.log(distances + np.eye(n)) + 1e-3 * np.eye(n)
    return dict(H=H, A=np.vstack([np.ones(n), points.T]), C=None, rhs=rng.standard_normal(n + 3))


def sbls_kriging(seed):
    """Kriging weights for many places: small, dense, and nearly all right-hand sides."""
    rng, n, count = sized(seed, 120, 2000)
    points = rng.random((n, 2))
    H = np.exp(-4 * np.linalg.norm(points[:, None] - points, axis=2))
    return dict(H=H, A=np.ones((1, n)), C=None, rhs=rng.standard_normal((n + 1, count)))


def sbls_loads(seed):
    """Control of a membrane under many loads."""
    rng, k, count = sized(seed, 120, 100)
    return _control(k, 2, seed) | dict(rhs=rng.standard_normal((3 * k * k, count)))


# Too large to factorize.


def sbls_large_cavity(seed, cells=80_000):
    """Stokes flow in a large cube."""
    return _closed_box(round(np.cbrt(sized(seed, cells)[1])), 3, seed) | dict(iterate=True)


def sbls_large_channel(seed):
    """Stokes flow on a fine plane grid."""
    return _closed_box(round(np.sqrt(sized(seed, 150_000)[1])), 2, seed) | dict(iterate=True)


def sbls_large_aquifer(seed):
    """Flow through porous rock in 3-D."""
    rng, cells = sized(seed, 120_000)
    k = round(np.cbrt(cells))

    def along(axis, M):
        return reduce(lambda M, N: sp.kron(M, N, "csr"), [M if other == axis else sp.eye(k) for other in range(3)])

    H = sp.block_diag([along(axis, _tridiagonal(k + 1, 4.0, 1.0)) for axis in range(3)])
    A = sp.hstack([along(axis, sp.eye(k, k + 1, 1) - sp.eye(k, k + 1)) for axis in range(3)])
    rock = sp.diags(rng.lognormal(0, 0.7, H.shape[0]))
    return _sbls(rock @ H @ rock, A, None, seed) | dict(iterate=True)


JOBS = {name: build for name, build in list(globals().items()) if name.startswith("sbls")}
