"""Optimality conditions, recomputed from the data and the returned arrays alone."""

import numpy as np
import scipy.sparse as sp


def dense(A):
    return A.toarray().astype(float) if sp.issparse(A) else np.asarray(A, float)


def full(value, default, size):
    return np.broadcast_to(np.asarray(default if value is None else value, float), size)


def gradient(A, b, x, sigma=0.0, w=None, x_s=None):
    """The gradient, and for each entry the size of the terms that cancel in it."""
    A, w, x_s = dense(A), full(w, 1, len(b)), full(x_s, 0, len(x))
    g = A.T @ (w * (A @ x - b)) + sigma * (x - x_s)
    lengths = np.sqrt(w @ A**2 + sigma)
    size = np.linalg.norm(np.sqrt(w) * b) + np.sqrt(sigma) * np.linalg.norm(x_s) + np.linalg.norm(lengths * x)
    return g, lengths * size


def objective(A, b, x, sigma=0.0, w=None, x_s=None):
    r, away = dense(A) @ x - b, x - full(x_s, 0, len(x))
    return (full(w, 1, len(b)) @ r**2 + sigma * away @ away) / 2


def assert_blls_optimal(result, A, b, x_l=None, x_u=None, tolerance=1e-9, **terms):
    assert result.success, result.message
    x = result.x.astype(float)
    x_l, x_u = full(x_l, -np.inf, len(x)), full(x_u, np.inf, len(x))
    g, size = gradient(A, b, x, **terms)
    assert np.all((x_l <= x) & (x <= x_u))
    assert np.all((x == x_l) | (g <= tolerance * size))
    assert np.all((x == x_u) | (g >= -tolerance * size))
    assert np.all(np.abs(result.z - g) <= tolerance * size)
    assert np.all((result.z <= 0) | (x == x_l)) and np.all((result.z >= 0) | (x == x_u))
    assert np.array_equal(result.x_stat != 0, (x == x_l) | (x == x_u))
    assert np.all((x == x_l)[result.x_stat < 0]) and np.all((x == x_u)[result.x_stat > 0])


def assert_sllsb_optimal(result, A, b, cohort=None, tolerance=1e-9, **terms):
    assert result.success, result.message
    x = result.x.astype(float)
    cohort = np.zeros(len(x), int) if cohort is None else np.asarray(cohort)
    E = np.arange(cohort.max() + 1)[:, None] == cohort
    g, size = gradient(A, b, x, **terms)
    size = size + E.T @ (E * (size + 1e-6 * (dense(A) ** 2).sum(axis=0))).max(axis=1, initial=0)
    assert np.all(x[cohort >= 0] >= 0)
    assert np.all(np.abs(E @ x - 1) <= 10 * np.finfo(result.x.dtype).eps)
    assert np.all(np.abs(g - E.T @ result.y - result.z) <= tolerance * size)
    assert np.all(result.z >= 0) and np.all(result.z * x == 0)
    assert np.array_equal(result.x_stat, -((x == 0) & (cohort >= 0)).astype(int))


def assert_found_by(result, method):
    """No other method came to the rescue, which would hide a failure. Active sets are found in two ways."""
    allowed = {"active_set", "exchange"} if method == "active_set" else {method}
    assert method == "auto" or set(result.method.split("+")) <= allowed, result.method


def saddle_matrix(G, A, C=None):
    A = dense(A)
    return np.block([[dense(G), A.T], [A, np.zeros((len(A),) * 2) if C is None else -dense(C)]])


def _sides(result, A, c_l, c_u, x_l, x_u):
    m, n = A.shape
    lower = np.r_[full(x_l, -np.inf, n), full(c_l, -np.inf, m)]
    upper = np.r_[full(x_u, np.inf, n), full(c_u, np.inf, m)]
    return np.r_[result.x, A @ result.x], lower, upper


def assert_interior(result, A, c_l=None, c_u=None, x_l=None, x_u=None, tolerance=1e-8):
    """On every equality, declared or implicit, and strictly inside every other side."""
    assert result.success, result.message
    A = dense(A)
    v, lower, upper = _sides(result, A, c_l, c_u, x_l, x_u)
    status = np.r_[result.x_stat, result.c_stat]
    size = np.r_[np.abs(result.x), np.abs(A) @ np.abs(result.x)]
    size = size + np.r_[np.zeros(A.shape[1]), np.abs(A).sum(axis=1) * 1e-4 * max(np.abs(result.x).max(), 1e-3)]
    on_lower, on_upper = np.isin(status, (-1, 3, 4)), np.isin(status, (1, 3, 4))
    assert np.array_equal(status >= 3, lower == upper)
    assert np.all(np.abs(v - lower)[on_lower] <= tolerance * size[on_lower] + 1e-300)
    assert np.all(np.abs(v - upper)[on_upper] <= tolerance * size[on_upper] + 1e-300)
    assert np.all((v > lower)[~on_lower]) and np.all((v < upper)[~on_upper])


def assert_centred(result, A, c_l=None, c_u=None, x_l=None, x_u=None, g=None, tolerance=1e-6):
    """The primal, dual and centring equations."""
    assert_interior(result, A, c_l, c_u, x_l, x_u)
    A = dense(A)
    v, lower, upper = _sides(result, A, c_l, c_u, x_l, x_u)
    w_l, w_u = np.r_[result.z_l, result.y_l], np.r_[result.z_u, result.y_u]
    assert np.all(w_l >= 0) and np.all(w_u <= 0)
    assert not w_l[np.isinf(lower)].any() and not w_u[np.isinf(upper)].any()
    g = full(g, 0, A.shape[1])
    residual = g - A.T @ (result.y_l + result.y_u) - result.z_l - result.z_u
    terms = np.abs(g) + np.abs(A).T @ (result.y_l - result.y_u) + result.z_l - result.z_u
    floor = 1e-6 * np.abs(A).sum(axis=0) * np.max(result.y_l - result.y_u, initial=0)
    floor = floor + result.mu_final_target_max / (1 + np.abs(result.x))
    status = np.r_[result.x_stat, result.c_stat]
    slack = np.where(np.abs(status) == 2, np.minimum(v - lower, upper - v), np.inf)
    trace = np.abs(np.r_[np.eye(len(g)), A]).T @ (1e-8 * result.mu_final_target_max / slack)  # what open sides keep
    assert np.all(np.abs(residual) <= tolerance * (terms + floor) + trace)
    roomy = status == 0
    for bound, w in ((lower, w_l), (upper, w_u)):
        sides = roomy & np.isfinite(bound)
        assert np.allclose((v - bound)[sides] * w[sides], result.mu_final_target_max, rtol=10 * tolerance, atol=0)


def assert_certificate(result, A, c_l=None, c_u=None, x_l=None, x_u=None):
    assert result.status == -5, result.message
    A, (y, z) = dense(A), result.certificate
    _, lower, upper = _sides(result, A, c_l, c_u, x_l, x_u)
    w = np.r_[z, y]
    assert w[w > 0] @ lower[w > 0] + w[w < 0] @ upper[w < 0] > 0.5
    assert np.all(np.abs(A.T @ y + z) <= 1e-9 * np.abs(A).T @ np.abs(y) + 1e-12 * np.abs(A).sum(0) * np.abs(y).max())
