"""Polyhedra with a known verdict, disguised in the ways that real data are."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

KINDS = ("solid", "flat", "empty", "unbounded")
DISGUISES = ("tiny rows", "offset", "big bounds", "single", "decimals", "noise")


class Planted(NamedTuple):
    kind: str
    disguises: list[str]
    p: dict
    flat: np.ndarray  # the rows that are implicit equalities


def planted(seed):
    """Rows A (x - centre) <= slack, some of them equalities, and a box."""
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % 4], rng.integers(2, 16)
    disguises = [name for name in DISGUISES[:3] if rng.random() < 0.45]
    disguises += [name for name in [rng.choice(DISGUISES[3:])] if rng.random() < 0.6]
    A, slack, flat, equalities, ray = _rows(rng, kind, n)
    if "tiny rows" in disguises:
        count = rng.integers(1, 3 * len(A))
        tiny = _away_from(ray, rng.standard_normal((count, n))) * 10.0 ** -rng.uniform(
            6, rng.choice([20, 60, 300]), (count, 1)
        )
        A, slack, flat = np.r_[A, tiny], np.r_[slack, np.ones(count)], np.r_[flat, np.zeros(count, bool)]
    centre = rng.standard_normal(n)
    if "offset" in disguises:  # small enough for the rounding to leave the verdict alone
        most = 1 if "single" in disguises else 3 if "decimals" in disguises else 10
        centre += 10 ** rng.uniform(most / 2, most) * rng.choice([np.ones(n), rng.standard_normal(n)])
    c_u = A @ centre + slack
    c_l = np.where(np.arange(len(A)) < equalities, c_u, -np.inf)
    below, above = rng.uniform(0.2, 5, (2, n))
    x_l, x_u = np.where(ray < 0, -np.inf, centre - below), np.where(ray > 0, np.inf, centre + above)
    if rng.random() < 0.5 or "big bounds" in disguises:  # the box as rows
        A, c_l, c_u, flat = np.r_[A, np.eye(n)], np.r_[c_l, x_l], np.r_[c_u, x_u], np.r_[flat, np.zeros(n, bool)]
        big = 10 ** rng.uniform(12 if "offset" in disguises else 6, 18) if "big bounds" in disguises else np.inf
        x_l, x_u = np.where(ray < 0, -np.inf, -big), np.where(ray > 0, np.inf, big)
        if kind == "empty" and rng.random() < 0.5:
            A, c_l, c_u, flat = A[:-n], c_l[:-n], c_u[:-n], flat[:-n]
    if "noise" in disguises:
        zero = (A == 0) & (rng.random(A.shape) < 0.2) & (abs(A).max(axis=1, keepdims=True) > 0.1)
        zero &= abs(A).max(axis=0) > 0.1  # alone in its column, it would be a real entry in other units
        A = A + 1e-17 * zero * rng.standard_normal(A.shape)
    if (noise := np.random.default_rng([seed, 1])).random() < 0.35:
        disguises.append("rounded bounds")
        origin = 0 * centre if "offset" in disguises else centre
        A, c_l, c_u, flat = _with_rounded_bounds(noise, A, c_l, c_u, flat, origin)
        x_l, x_u = x_l - origin, x_u - origin
    p = {"A": A, "c_l": c_l, "c_u": c_u, "x_l": x_l, "x_u": x_u}
    if "decimals" in disguises:
        p = {name: np.round(value, 8) for name, value in p.items()}
    if "single" in disguises:
        p = {name: value.astype(np.float32) for name, value in p.items()}
    return Planted(kind, disguises, p | {"A": sp.csr_array(p["A"]) if rng.random() < 0.4 else p["A"]}, flat)


def _rows(rng, kind, n):
    def draw(count):
        if whole:
            return rng.integers(-3, 4, (count, n)) * (rng.random((count, n)) < 0.6) * 1.0
        return rng.standard_normal((count, n))

    whole, ray = rng.random() < 0.5, np.zeros(n)
    equalities = rng.integers(n // 2 + 1) if rng.random() < 0.3 else 0
    E, A = draw(equalities), draw(rng.integers(1, 4 * n))
    if kind == "unbounded":
        ray = rng.choice([-1.0, 1.0], n) * (rng.random(n) < 0.7)
        ray[0] = 1
        E[:, 0] -= E @ ray
        A = _away_from(ray, A)
    slack, count = np.r_[np.zeros(equalities), rng.uniform(0.1, 2, len(A))], 0
    if kind in ("flat", "empty"):  # rows of which a positive combination vanishes
        B = draw(rng.integers(1, max(2, (n - equalities) // 2)))
        B[:, 0] += ~B.any(axis=1)
        count = len(B) + 1
        A = np.r_[A, B, [-rng.integers(1, 4, len(B)) @ B]]
        slack = np.r_[slack, np.zeros(count - 1), 0 if kind == "flat" else -(10 ** rng.uniform(-2, 0))]
    return np.r_[E, A], slack, np.arange(len(slack)) >= len(slack) - count, equalities, ray


def _with_rounded_bounds(rng, A, c_l, c_u, flat, origin):
    """Seen from `origin`, some bounds are zero but for rounding. So are those of new empty rows. Equalities cross."""
    c_l, c_u = c_l - (A * origin)[:, ::-1].sum(axis=1), c_u - (A * origin)[:, ::-1].sum(axis=1)
    c_l = np.where(c_l == c_u, np.nextafter(c_l, np.where(rng.random(len(A)) < 0.5, np.inf, c_l)), c_l)
    a, b = rng.random((2, count := rng.integers(3)))
    A, c_l, c_u = np.r_[A, np.zeros((count, A.shape[1]))], np.r_[c_l, [-np.inf] * count], np.r_[c_u, a + b - a - b]
    return A, c_l, c_u, np.r_[flat, np.ones(count, bool)]


def _away_from(ray, A):
    return np.where(A @ ray > 0, -1, 1)[:, None] * A


def fault(case, result):
    """What is wrong with a verdict, if anything. `None` if there is no verdict."""
    p = {name: (value.toarray() if sp.issparse(value) else value).astype(float) for name, value in case.p.items()}
    A, lower, upper = p["A"], np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    rounded = "single" in case.disguises or "decimals" in case.disguises
    # Eight decimals really do make a flat set thin or empty, and can close a ray off far away.
    inexact = "decimals" in case.disguises
    may_be_thin = inexact or "rounded bounds" in case.disguises
    if result.status == -5:
        y, z = (np.asarray(part, float) for part in result.certificate)
        w = np.r_[z, y]
        if np.any(abs(A.T @ y + z) > (2e-6 if rounded else 1e-11) * abs(A).T @ abs(y) + 1e-15 * abs(y).max()):
            return "the certificate does not cancel"
        if not w[w > 0] @ lower[w > 0] + w[w < 0] @ upper[w < 0] > 0.5:
            return "the certificate has no gap"
        return "" if case.kind == "empty" or (inexact and case.kind == "flat") else "called empty"
    if result.status == -4:
        return "called inconsistent"
    if not result.success:
        return None
    x, marks = np.asarray(result.x, float), np.r_[result.x_stat, result.c_stat]
    v, terms = np.r_[x, A @ x], np.r_[abs(x), abs(A) @ (abs(x) + 1)]
    held = np.isin(marks, (-1, 1, 3, 4))
    error = abs(v - np.where(marks == 1, upper, lower))
    if np.any((error > (1e-15 + 2e-6 * terms if rounded else 1e-8 + 1e-13 * terms))[held]) or np.any(
        ((v <= lower) | (v >= upper))[~held]
    ):
        return "not inside"
    if case.kind == "empty":
        return "" if inexact and abs(x).max() > 1e5 else "an empty set has a point"
    flat = np.r_[np.zeros(len(x), bool), case.flat]
    if np.any((abs(marks) == 1) != flat) and not (may_be_thin and not np.any((abs(marks) == 1) & ~flat)):
        return "wrong implicit equalities"
    if result.has_centre != (case.kind != "unbounded") and not (inexact and abs(x).max() > 1e5):
        return "called bounded" if result.has_centre else "called unbounded"
    if not result.has_centre:
        return (
            "a point that is not moderate"
            if abs(x).max() > 1e6 * abs(np.r_[lower, upper][abs(np.r_[lower, upper]) < 1e11]).max(initial=1)
            else ""
        )
    slack = np.r_[v - lower, upper - v]
    w = np.r_[result.z_l, result.y_l, -result.z_u, -result.y_u]
    sides = np.isfinite(slack) & ~np.tile(held, 2)
    doubt = 1e-5 + (1e-6 if "single" in case.disguises else 1e-13) * np.tile(terms, 2)[sides] / slack[sides]
    return "" if np.all(abs(w[sides] * slack[sides] - 1) <= doubt) else "not centred"
