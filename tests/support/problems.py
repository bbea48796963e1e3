"""Seeded problems."""

import numpy as np
import scipy.sparse as sp

import galahad_xp as gx


def label(options):
    return "-".join(f"{name}={value}" for name, value in options.items()) or "default"


def scattered(rng, m, n, per_row=4):
    """A sparse matrix without structure, of full rank."""
    rows = np.repeat(np.arange(m), per_row)
    A = sp.csr_array((rng.standard_normal(rows.size), (rows, rng.integers(n, size=rows.size))), shape=(m, n))
    return sp.csr_array(A + 2 * sp.eye_array(m, n))


def fit(seed=0, o=30, n=12, sparse=False):
    """A and b, with a solution that is far from feasible."""
    rng = np.random.default_rng(seed)
    A = scattered(rng, o, n) if sparse else rng.standard_normal((o, n))
    return A, A @ rng.standard_normal(n) + rng.standard_normal(o)


def mixed_bounds(n):
    """Lower, upper, both, neither and equal, in turn."""
    return np.resize([0, -np.inf, -0.3, -np.inf, 0.25], n), np.resize([np.inf, 0.1, 0.4, np.inf, 0.25], n)


def peaks(seed=0, o=120, n=60):
    """Overlapping peaks: neighbouring columns are nearly parallel."""
    rng = np.random.default_rng(seed)
    A = np.exp(-(((np.linspace(0, 1, o)[:, None] - np.linspace(0, 1, n)) / 0.08) ** 2))
    return A, A @ (rng.random(n) * (rng.random(n) < 0.2)) + 0.01 * rng.standard_normal(o)


def laplacian(k):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k))
    return sp.csr_array(sp.kronsum(line, line))


def saddle(seed=0, n=14, m=6, sparse=False, with_c=False):
    """A definite H, an A of full rank, a semidefinite C or None, and a right-hand side."""
    rng = np.random.default_rng(seed)
    root, A = scattered(rng, n, n, 2), scattered(rng, m, n, 3)
    H = sp.csr_array(root.T @ root + sp.eye_array(n))
    C = sp.csr_array(sp.diags_array(rng.random(m) * (np.arange(m) % 2))) if with_c else None
    return *(M if sparse or M is None else M.toarray() for M in (H, A, C)), rng.standard_normal(n + m)


def polytope(seed=0, m=9, n=6, sparse=False):
    """A bounded set with an interior, and rows and variables of every kind."""
    rng = np.random.default_rng(seed)
    A, x = scattered(rng, m, n, 3), rng.standard_normal(n)
    c_l = A @ x - rng.uniform(0.1, 2, m) * np.resize([1, 0, np.inf, 1, np.inf], m)
    c_u = A @ x + rng.uniform(0.1, 2, m) * np.resize([1, 0, 1, np.inf, np.inf], m)
    x_l, x_u = x - rng.uniform(0.1, 3, n), x + rng.uniform(0.1, 3, n)
    x_l[0], x_u[0], x_l[-1], x_u[-1] = -np.inf, np.inf, x[-1], x[-1]
    return {"A": A if sparse else A.toarray(), "c_l": c_l, "c_u": c_u, "x_l": x_l, "x_u": x_u}


def in_scheme(on, scheme, M, base=0):
    """A dense matrix in one of the general storage schemes, with each sparse entry split in two."""
    if scheme.startswith("dense"):
        return on.call(gx.matrix, scheme, M.shape, M.ravel("F" if scheme.endswith("columns") else "C"))
    stored = sp.csc_array(M) if scheme.endswith("columns") else sp.csr_array(M)
    entries = stored.tocoo()
    arrays = {"row": np.repeat(entries.row, 2) + base, "col": np.repeat(entries.col, 2) + base}
    if scheme != "coordinate":
        arrays["ptr"] = 2 * stored.indptr + base
        del arrays["col" if scheme.endswith("columns") else "row"]
    return on.call(gx.matrix, scheme, M.shape, np.repeat(entries.data, 2) / 2, **arrays, f_indexing=bool(base))


SCHEMES = ["dense_by_rows", "dense_by_columns", "coordinate", "sparse_by_rows", "sparse_by_columns"]


def rough_polyhedron(seed):
    """A set of up to 200 by 300 that is usually flat and unbounded. Its rows are integer, dense, or badly scaled."""
    rng = np.random.default_rng(seed)
    m, n, kind = rng.choice([5, 30, 80, 200]), rng.choice([10, 40, 150, 300]), rng.integers(4)
    if kind == 0:
        A = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 4 / n) * 1.0
    elif kind == 1:
        A = rng.standard_normal((m, n))
    elif kind == 2:
        A = np.zeros((m, n))
        A[rng.integers(m, size=n), range(n)] += 1
        A[rng.integers(m, size=n), range(n)] -= 1
    else:
        A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 6 / n) * 10.0 ** rng.integers(-2, 3, (m, n))

    def around(v, odds):
        gaps = rng.choice([0, 1, 1e3, np.inf], (2, len(v)), p=odds / odds.sum())
        return v - gaps[0], v + gaps[1]

    x = rng.integers(-2, 3, n) * 1.0
    (c_l, c_u), (x_l, x_u) = around(A @ x, rng.random(4) ** 2), around(x, rng.random(4) ** 2 * [0.5, 1, 1, 1])
    if rng.random() < 0.3:
        equal = rng.random(m) < 0.5
        c_l[equal] = c_u[equal] = (A @ x)[equal]
    return {"A": A, "c_l": c_l, "c_u": c_u, "x_l": x_l, "x_u": x_u}
