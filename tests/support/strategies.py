"""Hypothesis strategies. Hypothesis picks a problem's defects, and a seed fills in its numbers."""

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies as st

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
storages = st.sampled_from([np.asarray, sp.csr_array, sp.csc_matrix, sp.coo_array])
DEFECTS = ["zero row", "zero column", "same rows", "same columns", "low rank", "holes"]


@st.composite
def matrices(draw, rows=9, columns=6, digits=12):
    """Whole numbers, which make ties, or a matrix whose condition number is up to 10**digits."""
    rng, m, n = draw(seeds), draw(st.integers(1, rows)), draw(st.integers(1, columns))
    if draw(st.booleans()):
        A = rng.integers(-2, 3, (m, n)).astype(float)
    else:
        U, _, V = np.linalg.svd(rng.standard_normal((m, n)), full_matrices=False)
        A = U * np.logspace(0, -draw(st.integers(0, digits)), min(m, n)) @ V
    for defect in draw(st.lists(st.sampled_from(DEFECTS), max_size=3)):
        i, j = rng.integers(m, size=2), rng.integers(n, size=3)
        if defect == "zero row":
            A[i[0]] = 0
        elif defect == "zero column":
            A[:, j[0]] = 0
        elif defect == "same rows":
            A[i[0]] = A[i[1]]
        elif defect == "same columns":
            A[:, j[0]] = A[:, j[1]]
        elif defect == "low rank":
            A[:, j[0]] = A[:, j[1]] - 2 * A[:, j[2]]
        else:
            A[rng.random((m, n)) < 0.5] = 0
    return A


def sides(rng, centre):
    """Bounds around a point: absent, loose, or tight at it, in every pairing."""
    gaps = rng.choice([0, 1, 0.5, np.inf, np.inf], (2, len(centre)))
    return centre - gaps[0], centre + gaps[1]


@st.composite
def bounded_fits(draw, **limits):
    A, rng = draw(matrices(**limits)), draw(seeds)
    x = rng.integers(-1, 2, A.shape[1]).astype(float)
    x_l, x_u = sides(rng, x)
    b = A @ x + draw(st.sampled_from([0, 1e-6, 1, 100])) * rng.standard_normal(len(A))
    return {"A": A, "b": b, "x_l": x_l, "x_u": x_u, "sigma": draw(st.sampled_from([0.0, 0.0, 1e-3]))}


@st.composite
def simplex_fits(draw, **limits):
    A, rng = draw(matrices(**limits)), draw(seeds)
    labels = rng.integers(-draw(st.integers(0, 1)), draw(st.integers(1, 3)), A.shape[1])
    cohort = np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))
    x = np.where(cohort < 0, 1.0, 0.0)
    x[[np.argmax(cohort == k) for k in range(cohort.max() + 1)]] = 1
    b = A @ x + draw(st.sampled_from([0, 1e-6, 1, 100])) * rng.standard_normal(len(A))
    return {"A": A, "b": b, "cohort": cohort, "sigma": draw(st.sampled_from([0.0, 0.0, 1e-3]))}


@st.composite
def saddles(draw, digits=12):
    """H is semidefinite, and definite on the null space of A. The right-hand side is consistent."""
    A, rng = draw(matrices(rows=6, columns=8, digits=3)), draw(seeds)
    m, n = A.shape
    root = rng.integers(-1, 2, (draw(st.integers(0, n)), n))
    H = root.T @ root + np.diag(np.logspace(0, -draw(st.integers(0, digits)), n))
    C = draw(st.sampled_from([None, np.diag(rng.integers(2, size=m).astype(float))]))
    K = np.block([[H, A.T], [A, np.zeros((m, m)) if C is None else -C]])
    return {"H": H, "A": A, "C": C, "rhs": K @ rng.standard_normal(n + m)}


@st.composite
def polyhedra(draw, may_be_empty=True):
    """Whole numbers throughout, so that flatness and emptiness are exact."""
    A, rng = np.round(4 * draw(matrices(rows=7, columns=6, digits=1))), draw(seeds)
    x = rng.integers(-2, 3, A.shape[1]).astype(float)
    c = A @ x + (rng.integers(-2, 3, len(A)) if may_be_empty and draw(st.booleans()) else 0)
    return dict(zip(["A", "c_l", "c_u", "x_l", "x_u"], [A, *sides(rng, c), *sides(rng, x)], strict=True))
