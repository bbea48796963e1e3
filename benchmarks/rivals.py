"""The strongest peers, in the form of contestants.py: packages, and then short textbook methods on top of one.

Call `load(solver)` before timing, so that no import is timed.
"""

import importlib
import os
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator

from contestants import SOLVERS, Unsuited, _each_column, _each_matrix, _is_stack, cohort_matrix, saddle_matrix

LIBRARIES = dict(daqp="daqp", spams="spams", piqp="piqp", qdldl="qdldl", amg="pyamg", clarabel="clarabel")
LIBRARIES |= dict.fromkeys(["cholmod", "pivoting", "newton"], "cvxopt.cholmod")
FAR = 1e30  # DAQP's infinity
TIGHT = dict(primal_tol=1e-11, sing_tol=1e-14, progress_tol=0.0, cycle_tol=100, iter_limit=10**5)


def load(solver):
    """The old OpenBLAS inside SPAMS and CVXOPT takes a new processor for one without AVX, unless it is told."""
    with mock.patch.dict(os.environ, OPENBLAS_CORETYPE="Haswell"):
        importlib.import_module(LIBRARIES.get(solver.split("_")[0], "scipy"))


def _need(condition):
    if not condition:
        raise Unsuited


def _columns(b):
    return b.reshape(len(b), -1)


def _is_nonnegative(p):
    return not p["x_l"].any() and not np.isfinite(p["x_u"]).any()


def _is_one_simplex(p):
    return p["cohort"] is None and not p["sigma"] and not sp.issparse(p["A"])


def _normal(p):
    """The dense normal matrix and A'b."""
    A = p["A"]
    _need(not _is_stack(p) and not isinstance(A, LinearOperator) and A.shape[1] <= 4000)
    G = (A.T @ A).toarray() if sp.issparse(A) else A.T @ A
    G.flat[:: len(G) + 1] += p["sigma"]
    return G, A.T @ p["b"]


def _daqp_multipliers(M, limits):
    """Those of the shortest u with M u <= limits. At its default tolerances, ill-conditioned fits stop short."""
    import daqp

    return daqp.solve(None, None, M, limits, **TIGHT)[3]["lam"]


def blls_daqp_dual(p):
    """A nonnegative fit is the multipliers of the shortest u with A'u <= -A'b, which DAQP finds one at a time.

    A tall A gives way to its Cholesky factor. A batch shares one model, and each fit starts from the last.
    The limits are scaled to 1, as its tolerances are absolute.
    """
    import daqp

    _need(_is_nonnegative(p))
    A = p["A"]
    if _is_stack(p):
        return np.array([_daqp_multipliers(M.T.copy(), -(b @ M)) for M, b in zip(A, p["b"], strict=True)]).T.clip(0)
    if isinstance(A, np.ndarray) and A.shape[0] <= A.shape[1] and not p["sigma"]:
        M, c = A.T.copy(), A.T @ p["b"]
    else:
        G, c = _normal(p)
        R, order, rank, _ = lapack.dpstrf(G)
        M = np.triu(R[:rank]).T[np.argsort(order)].copy()
    scale = np.abs(c).max() / np.linalg.norm(M, axis=1).max()
    limits = np.ascontiguousarray(_columns(c).T) / -scale
    if c.ndim == 1:
        return scale * _daqp_multipliers(M, limits[0]).clip(0)
    model, X = daqp.Model(), np.empty_like(limits)
    model.settings = TIGHT
    model.setup(np.eye(M.shape[1]), np.zeros(M.shape[1]), M, limits[0])
    for k, limit in enumerate(limits):
        model.update(bupper=limit)
        X[k] = model.solve()[3]["lam"]
    return scale * X.T.clip(0)


def _daqp(G, c, E, x_l, x_u):
    """One model for a batch. Each fit starts with no bound active, and the tolerance is tightened."""
    import daqp

    scale, ones = G.diagonal().mean(), np.ones(len(E))
    costs = np.ascontiguousarray(_columns(c).T) / -scale
    kinds = np.r_[np.zeros(len(G)), 5 * ones].astype(np.intc)  # 5 marks an equality
    model, X = daqp.Model(), np.empty_like(costs)
    model.settings = dict(primal_tol=1e-9, iter_limit=10**5)
    model.setup(G / scale, costs[0], E, np.r_[x_u, ones].clip(max=FAR), np.r_[x_l, ones].clip(-FAR), kinds.copy())
    for k, cost in enumerate(costs):
        if k:
            model.update(f=cost, sense=kinds.copy())
        X[k] = model.solve()[0]
    return X.clip(x_l, x_u).T.reshape(c.shape)


def blls_daqp(p):
    if _is_stack(p):
        return _each_matrix(blls_daqp, p)
    G, c = _normal(p)
    return _daqp(G, c, np.zeros((0, len(G))), p["x_l"], p["x_u"])


def sllsb_daqp(p):
    G, c = _normal(p)
    E = cohort_matrix(p).toarray()
    return _daqp(G, c, E, np.where(E.any(axis=0), 0.0, -np.inf), np.full(len(G), np.inf))


def sllsb_daqp_dual(p):
    """On one simplex the answer is a multiple of the multipliers of the shortest u with (A - b)'u <= -1."""
    _need(_is_one_simplex(p))
    limits = np.full(p["A"].shape[-1], -1.0)

    def nearest(M):
        x = _daqp_multipliers(M, limits)
        return x / x.sum()

    if _is_stack(p):
        return np.array([nearest(A.T - b) for A, b in zip(p["A"], p["b"], strict=True)]).T
    points = p["A"].T.copy()
    return _each_column(lambda b: nearest(points - b), p["b"])


def blls_spams(p):
    """The positive lasso without a penalty, on the normal matrix, with the unit columns that it expects."""
    import spams

    _need(_is_nonnegative(p))
    (G, c), B = _normal(p), _columns(p["b"])
    d, norms = G.diagonal().clip(1e-300)[:, None] ** -0.5, np.sqrt(np.einsum("os,os->s", B, B)).clip(1e-300)
    unit = np.full((len(G), len(norms)), len(G) ** -0.5, order="F")  # given Q and q, it reads only the norms of these
    Q, q = np.asfortranarray(d * G * d.T), np.asfortranarray(d * _columns(c) / norms)
    return (d * spams.lasso(unit, Q=Q, q=q, lambda1=0.0, pos=True).toarray() * norms).clip(0).reshape(c.shape)


def sllsb_spams_gram(p):
    """With `computeXtX`, which its manual advises for a batch, and after QR if A is tall."""
    import spams

    _need(_is_one_simplex(p) and not _is_stack(p) and p["b"].ndim > 1)
    A, b = p["A"], p["b"]
    if len(A) > 2 * A.shape[1]:
        Q, A = np.linalg.qr(A)
        b = Q.T @ b
    return spams.decompSimplex(np.asfortranarray(b), np.asfortranarray(A), computeXtX=True).toarray()


def sllsb_spams_lasso(p):
    """A nonnegative fit of the centred data above a heavy row of ones, divided by its sum."""
    _need(_is_one_simplex(p) and not _is_stack(p))
    centre, n = p["A"].mean(axis=1, keepdims=True), p["A"].shape[1]
    A, B = p["A"] - centre, _columns(p["b"]) - centre
    heavy = 100 * np.linalg.norm(A) / np.sqrt(n)
    A, B = (np.r_[M, np.full((1, M.shape[1]), heavy)] for M in (A, B))
    X = blls_spams(dict(A=A, b=B, sigma=0.0, x_l=np.zeros(n), x_u=np.full(n, np.inf)))
    return (X / X.sum(axis=0)).reshape(n, *p["b"].shape[1:])


def _piqp_normal(p, E, x_l, x_u):
    """A tall sparse A as a QP on its normal matrix, which is made dense if it is a fifth full."""
    import piqp

    A = p["A"]
    _need(sp.issparse(A) and p["b"].ndim == 1 and A.shape[0] >= A.shape[1] and A.getnnz(axis=1).max() < 2000)
    P = A.T @ A + p["sigma"] * sp.eye(A.shape[1])
    dense = P.nnz > 0.2 * A.shape[1] ** 2
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    P, E = (M.toarray(order="F") if dense else sp.csc_matrix(M).sorted_indices() for M in (P, E))
    solver.setup(P, -(A.T @ p["b"]), E, np.ones(E.shape[0]), None, None, None, x_l, x_u)
    solver.solve()
    return solver.result.x.copy()


def blls_piqp_normal(p):
    return _piqp_normal(p, sp.csr_matrix((0, len(p["x_l"]))), p["x_l"], p["x_u"])


def sllsb_piqp_normal(p):
    E = cohort_matrix(p)
    return _piqp_normal(p, E, np.where(E.getnnz(axis=0), 0.0, -np.inf), np.full(E.shape[1], np.inf))


def _diagonal(p):
    """That of the normal matrix."""
    A = p["A"]
    _need(p["b"].ndim == 1)
    if isinstance(A, LinearOperator):
        return np.ones(A.shape[1])
    squares = np.bincount(A.indices, A.data**2, A.shape[1]) if sp.issparse(A) else np.einsum("on,on->n", A, A)
    return np.where(squares > 0, squares, 1) + p["sigma"]


def blls_lbfgsb_scaled(p):
    """On unit columns, with five pairs in memory, and a tolerance that is only just tight enough."""
    A, At, b, sigma, d = p["A"], p["A"].T, p["b"], p["sigma"], _diagonal(p) ** -0.5

    def value_and_gradient(u):
        x = d * u
        r = A @ x - b
        return 0.5 * (r @ r + sigma * x @ x), d * (At @ r + sigma * x)

    return d * scipy.optimize.minimize(
        value_and_gradient, np.zeros(len(d)), jac=True, method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(p["x_l"] / d, p["x_u"] / d),
        options=dict(ftol=1e-9, gtol=0, maxcor=5, maxiter=10**5, maxfun=10**5),
    ).x  # fmt: skip


def sbls_sysv(p):
    """LAPACK's symmetric solver."""
    _need(not sp.issparse(p["H"]))
    K = saddle_matrix(p)
    return lapack.dsysv(K.T, p["rhs"], lwork=64 * len(K), overwrite_a=True, lower=True)[2]


def sbls_banded(p):
    """LAPACK's banded LU, in the reverse order of Cuthill and McKee."""
    _need(sp.issparse(p["H"]))
    K = saddle_matrix(p)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(K, symmetric_mode=True)
    place, K = np.argsort(order), K.tocoo()
    i, j = place[K.row], place[K.col]
    width = np.abs(i - j).max()
    _need(width < 200)
    band = np.zeros((3 * width + 1, len(order)), order="F")
    band[2 * width + i - j, j] = K.data
    return lapack.dgbsv(width, width, band, p["rhs"][order], overwrite_ab=True)[2][place]


def _refined(K, solve, rhs):
    x = solve(rhs)
    for _ in range(20):
        r = rhs - K @ x
        if np.abs(r).max() < 5e-9 * np.abs(rhs).max():
            break
        x += solve(r)
    return x


def sbls_qdldl(p):
    """As interior-point codes use it: a small shift lets it do without pivoting, and refinement undoes the shift."""
    import qdldl

    _need(sp.issparse(p["H"]))
    K, (m, n) = saddle_matrix(p), p["A"].shape
    solver = qdldl.Solver(sp.triu(K - sp.diags(np.r_[np.zeros(n), np.full(m, 1e-9)]), format="csc"), upper=True)
    return _refined(K, lambda r: _each_column(solver.solve, r), p["rhs"])


def _dense(M):
    return M.toarray() if sp.issparse(M) else M


def clls_daqp(p):
    """One model for a batch, in which each fit starts from the last."""
    import daqp

    G, c = _normal(p)
    scale, lower, upper = G.diagonal().mean(), np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    costs = np.ascontiguousarray(_columns(c).T) / -scale
    model, X = daqp.Model(), np.empty_like(costs)
    model.settings = dict(primal_tol=1e-8, iter_limit=10**5)
    kinds = 5 * (lower == upper).astype(np.intc)
    model.setup(G / scale, costs[0], np.ascontiguousarray(_dense(p["C"])), upper.clip(max=FAR), lower.clip(-FAR), kinds)
    for k, cost in enumerate(costs):
        if k:
            model.update(f=cost)
        X[k] = model.solve()[0]
    return X.T.reshape(c.shape)


def clls_piqp(p):
    """On the normal matrix, with the gap tightened."""
    import piqp

    A, equal, sparse = p["A"], p["c_l"] == p["c_u"], sp.issparse(p["A"])
    form = (lambda M: sp.csc_matrix(M).sorted_indices()) if sparse else (lambda M: np.asfortranarray(_dense(M)))
    P = form(A.T @ A + p["sigma"] * sp.eye(A.shape[1]) if sparse else _normal(p)[0])
    E, G = form(p["C"][equal]), form(p["C"][~equal])

    def solve_one(b):
        solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
        solver.settings.eps_duality_gap_rel = 1e-11
        solver.setup(P, -(A.T @ b), E, p["c_l"][equal], G, p["c_l"][~equal], p["c_u"][~equal], p["x_l"], p["x_u"])
        solver.solve()
        return solver.result.x.copy()

    return _each_column(solve_one, p["b"])


# Textbook methods.


def _fista(p, project, weights):
    """Restarted when the step turns uphill. It stops once the last fifth of its steps changed the objective by 1e-6."""
    A, At, b, sigma = p["A"], p["A"].T, p["b"], p["sigma"]
    v = np.random.default_rng(0).standard_normal(len(weights))
    for _ in range(12):
        v /= np.linalg.norm(v)
        v = (At @ (A @ v) + sigma * v) / weights
    step = 1 / (1.1 * np.linalg.norm(v) * weights)
    x = y = project(np.zeros(len(weights)))
    t, values = 1.0, []
    for k in range(10**5):
        r = A @ y - b
        new = project(y - step * (At @ r + sigma * y if sigma else At @ r))
        move = new - x
        last = 1.0 if ((y - new) * weights) @ move > 0 else t
        t = 0.5 + np.sqrt(0.25 + last**2)
        if k % 5 == 0:
            values.append(r @ r + sigma * (y @ y))
            if k > 5 and np.ptp(values[-2 - len(values) // 5 :]) < 1e-6 * values[-1]:
                break
        x, y = new, new + (last - 1) / t * move
    return new


def blls_fista(p):
    return _fista(p, lambda x: np.minimum(np.maximum(x, p["x_l"], out=x), p["x_u"], out=x), _diagonal(p))


def sllsb_fista(p):
    """For simplices of one size, which follow one another."""
    n = p["A"].shape[-1]
    cohort = np.zeros(n, int) if p["cohort"] is None else p["cohort"]
    size = n // (cohort.max() + 1)
    _need(np.array_equal(cohort, np.arange(n) // size))

    def project(x):
        X = x.reshape(-1, size)
        levels = (np.sort(X)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, size + 1)
        return np.maximum(X - levels.max(axis=1, keepdims=True), 0).ravel()

    return _fista(p, project, _diagonal(p).reshape(-1, size).max(axis=1).repeat(size))


def _cholesky(M):
    """A function that solves with M: by LAPACK, or by the CHOLMOD in CVXOPT's wheel, left to choose its own method."""
    if not sp.issparse(M):
        factor = scipy.linalg.cho_factor(M.T, overwrite_a=True, check_finite=False)
        return lambda r: scipy.linalg.cho_solve(factor, r, check_finite=False)
    from cvxopt import cholmod, matrix, spmatrix

    M = sp.tril(M, format="csc").tocoo()
    M = spmatrix(matrix(M.data), matrix(M.row.astype(int)), matrix(M.col.astype(int)), M.shape)
    cholmod.options["supernodal"] = 1
    factor = cholmod.symbolic(M)
    cholmod.numeric(M, factor)

    def solve(r):
        x = matrix(r)
        cholmod.solve(factor, x)
        return np.asarray(x).reshape(r.shape)

    return solve


def blls_pivoting(p):
    """Block pivoting, or the primal-dual active set: every variable on the wrong side changes sides at once."""
    A, x_l, x_u = p["A"], p["x_l"], p["x_u"]
    _need(p["b"].ndim == 1 and A.shape[0] >= A.shape[1])
    if sp.issparse(A):
        _need(A.getnnz(axis=1).max() < 2000)
        G, c = sp.csr_matrix(A.T @ A + p["sigma"] * sp.eye(A.shape[1])), A.T @ p["b"]
    else:
        G, c = _normal(p)
    low = high = np.zeros(len(c), bool)
    for _ in range(200):
        x, free = np.where(low, x_l, np.where(high, x_u, 0)), np.flatnonzero(~(low | high))
        x[free] = _cholesky(G[free][:, free])((c - G @ x)[free])
        g = G @ x - c
        sides = (x < x_l) | low & (g > 0), (x > x_u) | high & (g < 0)
        if np.array_equal(sides, (low, high)):
            break
        low, high = sides
    return x.clip(x_l, x_u)


def _blocks(p):
    """H, A, C, and the diagonal of the Schur complement as it would be for a diagonal H."""
    _need(sp.issparse(p["H"]))
    H, A = p["H"], p["A"]
    C = sp.csr_matrix((A.shape[0],) * 2) if p["C"] is None else p["C"]
    return H, A, C, A.multiply(A) @ (1 / H.diagonal()) + C.diagonal()


def sbls_cholmod(p):
    """The Schur complement, for a definite H: factorized if H is diagonal or A is short, and else left to CG."""
    H, A, C, d = _blocks(p)
    (m, n), (f, g) = A.shape, np.split(p["rhs"], [A.shape[1]])
    if H.nnz == n:
        W = sp.diags(1 / H.diagonal())
        inverse = _cholesky(A @ W @ A.T + C)

        def solve(r):
            y = inverse(A @ (W @ r[:n]) - r[n:])
            return np.concatenate([W @ (r[:n] - A.T @ y), y])

        return _refined(saddle_matrix(p), solve, p["rhs"])
    _need(f.ndim == 1)
    inverse, At = _cholesky(H), A.T
    if m <= 50:
        y = np.linalg.solve(A @ inverse(At.toarray()) + C.toarray(), A @ inverse(f) - g)
    else:
        S = LinearOperator((m, m), lambda y: A @ inverse(At @ y) + C @ y, dtype=float)
        enough = 1e-8 * np.abs(p["rhs"]).max()
        y = scipy.sparse.linalg.cg(S, A @ inverse(f) - g, rtol=0, atol=enough, M=sp.diags(1 / d))[0]
    return np.r_[inverse(f - At @ y), y]


def _minres(p, M):
    """SciPy's stops early on an estimate, so it is restarted on the true residual."""
    _need(p["rhs"].ndim == 1)
    K = saddle_matrix(p).T
    return _refined(K, lambda r: scipy.sparse.linalg.minres(K, r, M=M, rtol=1e-11)[0], p["rhs"])


def sbls_minres(p):
    H, _, _, d = _blocks(p)
    return _minres(p, sp.diags(1 / np.r_[H.diagonal(), d]))


def sbls_amg(p):
    """MINRES with a cycle of multigrid: on H, or on the Schur complement if H is close to its diagonal."""
    import pyamg

    H, A, C, d = _blocks(p)
    h, n = H.diagonal(), H.shape[0]
    if (abs(H) @ h**-0.5 * h**-0.5).max() < 1.7:
        cycle = pyamg.ruge_stuben_solver(sp.csr_matrix(A @ sp.diags(1 / h) @ A.T + C)).aspreconditioner()
        return _minres(p, LinearOperator((n + len(d),) * 2, lambda r: np.r_[r[:n] / h, cycle @ r[n:]]))
    cycle = pyamg.smoothed_aggregation_solver(H).aspreconditioner()
    return _minres(p, LinearOperator((n + len(d),) * 2, lambda r: np.r_[cycle @ r[:n], r[n:] / d]))


def wcp_newton(p):
    """Primal-dual Newton steps from outside, for a bounded set with an interior whose rows are all of one kind."""
    A, equal = p["A"], p["c_l"] == p["c_u"]
    _need(equal.all() or not equal.any())
    rows, lower, upper = sp.eye(A.shape[1], format="csr"), p["x_l"], p["x_u"]
    if not equal.any():
        rows = sp.vstack([rows, A], format="csr") if sp.issparse(A) else np.r_[rows.toarray(), A]
        lower, upper = np.r_[lower, p["c_l"]], np.r_[upper, p["c_u"]]
    below, above = np.isfinite(lower), np.isfinite(upper)
    G = (sp.vstack if sp.issparse(rows) else np.vstack)([-rows[below], rows[above]])
    h = np.r_[-lower[below], upper[above]]
    x = np.where(np.isfinite(p["x_l"] + p["x_u"]), (p["x_l"] + p["x_u"]) / 2, 0)
    s = np.where(h > G @ x, h - G @ x, np.maximum(G @ x - h, 1))
    z = 1 / s
    for _ in range(100):
        gap, w = h - G @ x - s, z / s
        pull = G.T @ (w * gap - 1 / s)
        if equal.any():
            d = 1 / (abs(G).T @ w)
            S = A @ sp.diags(d) @ A.T
            S = S + 1e-12 * sp.diags(S.diagonal())  # a row may be redundant
            dx = d * (pull - A.T @ _cholesky(S)(A @ (x + d * pull) - p["c_l"]))
        else:
            root = sp.diags(np.sqrt(w)) @ G
            dx = _cholesky(root.T @ root)(pull)
        ds = gap - G @ dx
        dz = 1 / s - z - w * ds
        primal, dual = (0.95 / max(np.max(-dv / v), 0.95) for v, dv in ((s, ds), (z, dz)))
        x, s, z = x + primal * dx, s + primal * ds, z + dual * dz
        if np.abs(ds / s).max() < 1e-2:
            break
    return x


CONTESTANTS = {name: run for name, run in list(globals().items()) if name.split("_")[0] in SOLVERS}
