"""Awkward fits in every form, and their verdicts by the oracle.

Twins, low rank and perfect fits are built from small integers and powers of two, so they are exact in floating point.
A Gram matrix is rounded from an exact one, and is judged as the problem that was meant.
"""

import decimal
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import galahad_xp as gx
from support.oracle import DIGITS, exact, minimize, minimize_under

INF = np.inf


@dataclass
class Awkward:
    solver: str
    form: str
    arguments: dict
    problems: list  # each in full
    is_single: bool

    def solve(self, **options):
        given, package = self.arguments | options, getattr(gx, self.solver)
        return (package.solve_gram if "gram" in self.form else package.solve)(given.pop("A"), given.pop("b"), **given)


def _matrix(rng, o, n, maybe):
    A = rng.integers(-4, 5, (o, n)) * 1.0 if maybe(0.6) else np.round(rng.standard_normal((o, n)) * 2**12) / 2**12
    if maybe(0.15):
        rank = rng.integers(1, n + 1)
        A = rng.integers(-3, 4, (o, rank)) @ rng.integers(-3, 4, (rank, n)) * 1.0
    A = abs(A) if maybe(0.3) else A
    A = A * (rng.random((o, n)) < 0.5) if maybe(0.2) else A
    if maybe(0.2):
        A[:, rng.integers(n)] = rng.choice([1, -1, 2]) * A[:, rng.integers(n)]
    return A


def _constraints(rng, maybe, inside, units, count, is_single):
    """C and its bounds, with `inside` on many of them, and which problems a further row makes impossible."""
    n, m = len(inside), rng.integers(1, 10)
    C = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < rng.choice([0.3, 0.6, 1])) * 1.0
    C = np.diff(np.eye(n + 2, n, -1), rng.integers(1, 3), axis=0) if maybe(0.15) else C
    for _ in range(rng.integers(3) * maybe(0.5)):  # a twin, or a sum of two
        C[rng.integers(len(C))] = C[rng.integers(len(C))] + rng.integers(-1, 2) * C[rng.integers(len(C))]
    C = C * units if maybe(0.8) or np.ptp(np.log2(units)) > 20 else C
    middle, step, size = C @ inside, np.maximum(abs(C) @ (1 / units), 2.0**-20), (count if maybe(0.5) else 1, len(C))
    c_l = middle - np.tile(rng.choice([0, 0, 0, 0.25, 1, INF, INF], size), (count // size[0], 1)) * step
    c_u = middle + np.tile(rng.choice([0, 0.25, 1, *[INF] * 4], size), (count // size[0], 1)) * step
    is_empty = np.zeros(count, bool)
    if maybe(0.15):  # the sum of two rows cannot be below that of their lower bounds
        pair, is_empty = rng.integers(len(C), size=2), rng.random(count) < 0.7
        c_l[:, pair], short = middle[pair], 2.0 ** -rng.choice([0, 3, 8 if is_single else 20]) * step[pair].sum()
        C, c_l = np.r_[C, [C[pair].sum(axis=0)]], np.c_[c_l, np.full(count, -INF)]
        c_u = np.c_[c_u, middle[pair].sum() - short * is_empty]
    scale = 2.0 ** rng.integers(-25, 26, len(C)) if maybe(0.3) else np.ones(len(C))
    return C * scale[:, None], c_l * scale, c_u * scale, is_empty


def awkward(seed, is_general=False):
    """With general constraints it is for CLLS."""
    rng = np.random.default_rng(seed)

    def maybe(chance=0.25):
        return rng.random() < chance

    def powers(most, size):
        return 2.0 ** rng.integers(-most, most + 1, size)

    o, n, count = rng.integers(1, 13), rng.integers(1, 8), rng.choice([1, 1, 1, 3])
    form = str(rng.choice(["dense", "dense", "sparse", "operator", "stack", "gram", "sparse gram", "gram stack"]))
    form = "sparse" if is_general and form == "operator" else form
    is_gram, is_single = "gram" in form, maybe(0.15) and form != "operator"
    As = np.array([_matrix(rng, o, n, maybe) for _ in range(count if "stack" in form else 1)])
    As = (
        As + 2.0 ** rng.integers(3, 7 if is_gram or is_single else 21)
        if maybe(0.15) and not (is_gram and is_single)
        else As
    )
    rows = powers(10, o) if maybe(0.2) and not is_gram else np.ones(o)
    if maybe(0.15) and not is_gram:  # heavy ones
        rows[: rng.integers(1, 3)] *= 2.0 ** rng.integers(12, 41)
    solver = "blls" if maybe(0.55) or is_general else "sllsb"
    units = powers(20 if solver == "blls" else 6, n) if maybe() else np.ones(n)
    whole = powers(30, ()) if maybe(0.3) and not is_single else 1.0
    inside = rng.integers(0, 4, n) / 4 / (units if solver == "blls" else 1)
    A = np.broadcast_to(As * rows[:, None] * units * whole, (count, o, n))
    b = A @ (inside + (rng.integers(-2, 3, n) / 4 / units if maybe(0.5) else 0))
    noise = 0.0 if maybe(0.25) else 2.0 ** -rng.choice([0, 0, 0, 10, 30])
    b = b + noise * whole * np.minimum(rows, 2**10) * np.round(rng.standard_normal((count, o)) * 2**12) / 2**12
    if maybe(0.05) and not is_gram:  # a fill value
        A = A * (np.arange(o) < o - 1)[:, None]
        b[:, -1] = whole * 10.0 ** rng.integers(9, 21)
    if is_single and not is_gram:
        A, b = A.astype(np.float32), b.astype(np.float32)
    each, given = {"A": A, "b": b}, {}

    def term(name, draw, size):
        each[name] = draw((count, size)) if maybe(0.5) else np.tile(draw((1, size)), (count, 1))
        given[name] = each[name] if (each[name] != each[name][0]).any() else each[name][0]

    if maybe() and not is_gram:
        term("w", lambda size: powers(3, size) * (rng.random(size) < 0.8), o)
    if maybe(0.3):
        given["sigma"] = whole**2 * rng.choice([2.0**-10, 1]) * (units.min() ** 2 if is_gram else 1)
        if maybe(0.4):
            given["L"] = np.diff(np.eye(n + 1, n), axis=0)[: max(n - 1, 1)] if not is_gram else np.eye(n)
            given = {name: given[name] for name in given if name != "L" or form != "gram stack"}
    if maybe():
        term("x_s", lambda size: rng.integers(-4, 5, size) / 4 / units, n)
    if maybe(0.3):
        small = 1.0 if is_gram else 2.0 ** -rng.choice([0, 0, 17, 40])
        term("linear", lambda size: rng.integers(-2, 4, size) * small * whole**2 * units, n)
    if maybe(0.15):
        term("x0", lambda size: rng.standard_normal(size) / units, n)
    steps = 1 / units if solver == "blls" else np.ones(n)
    far = 1.0 if is_gram or is_single else 2.0**24
    if solver == "blls" or maybe(0.5):
        term("x_l", lambda size: inside - rng.choice([0, 0, 0, 0.5, 1, INF], size) * steps, n)
        term("x_u", lambda size: inside + rng.choice([0, 0.25, far, *[INF] * 5], size) * steps, n)
    labels = np.full(n, -1)
    if solver == "sllsb":
        labels = rng.integers(-rng.integers(2), rng.integers(1, 4), n)
        labels = np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))
        given |= {"cohort": labels, "total": np.bincount(labels + 1, inside, 1)[1:]}
        each.setdefault("x_l", np.tile(np.where(labels < 0, -INF, 0), (count, 1)))
    given["least_norm"] = maybe(0.15) and np.ptp(np.log2(units)) < 14
    shared = {"E": np.arange(labels.max() + 1)[:, None] == labels, "inside": inside}
    shared |= {name: given[name] for name in ("sigma", "L") if name in given}
    if is_general:
        C, each["c_l"], each["c_u"], each["is_empty"] = _constraints(rng, maybe, inside, units, count, is_single)
        solver, shared["C"] = "clls", C
        given |= {"C": sp.csr_array(C) if maybe(0.3) else C, "c_l": each["c_l"], "c_u": each["c_u"]}
        del given["least_norm"]
    problems = [{name: values[i] for name, values in each.items()} | shared for i in range(count)]
    if is_gram:
        A, b = A.mT @ A, (b[:, None, :] @ A)[:, 0]
        A, b = (A.astype(np.float32), b.astype(np.float32)) if is_single else (A, b)
    A = A if "stack" in form else sp.csr_array(A[0]) if "sparse" in form else A[0]
    given |= {"A": aslinearoperator(A) if form == "operator" else A, "b": b, "axis": -1}
    return Awkward(solver, form, given, problems, is_single)


def faults(case, result):
    """For each problem: "" for a right verdict, "none" for no verdict, and otherwise what is false."""
    with decimal.localcontext(DIGITS):
        return [_fault(case, p, result, i) for i, p in enumerate(case.problems)]


def _fault(case, p, result, i):
    (o, n), status, is_gram = p["A"].shape, result.status[i], "gram" in case.form
    if status == gx.Status.INFEASIBLE:
        return "" if p["is_empty"] else "a region is called empty, and is not"
    if status not in (gx.Status.SUCCESS, gx.Status.UNBOUNDED):
        return "none"
    if p.get("is_empty"):
        return "an empty region has gone unnoticed"
    L, x_s = exact(p.get("L", np.eye(n))), exact(p.get("x_s", np.zeros(n)))
    M, v = np.r_[exact(p["A"]), L], np.r_[exact(p["b"]), L @ x_s]
    w = exact(np.r_[p.get("w", np.ones(o)), np.full(len(L), p.get("sigma", 0.0))])
    linear, E = exact(p.get("linear", np.zeros(n))), exact(p["E"])
    lower, upper = exact(p["x_l"]), exact(p.get("x_u", np.full(n, INF)))
    weights = w

    def reference(M):
        H, c = (M.T * weights) @ M, (M.T * weights) @ v - linear
        if "C" not in p:
            return minimize(H, c, lower, upper, E, exact(p["inside"]), x_s)
        bounds = np.r_[exact(p["c_l"]), lower], np.r_[exact(p["c_u"]), upper]
        return minimize_under(H, c, *bounds, exact(p["C"]), exact(p["inside"]))

    best = reference(M)
    if status == gx.Status.UNBOUNDED:
        d = result.ray[i].astype(float)
        is_open = ((d <= 0) | np.isinf(upper.astype(float))).all() and ((d >= 0) | np.isinf(p["x_l"])).all()
        if "C" in p:
            c, slack = p["C"] @ d, (1e-6 if case.is_single else 1e-11) * abs(p["C"]) @ abs(d)
            is_open &= (((c <= slack) | np.isinf(p["c_u"])) & ((c >= -slack) | np.isinf(p["c_l"]))).all()
        return (
            "a bounded problem is called unbounded" if best is not None else "" if is_open else "a bound stops the ray"
        )
    if best is None:
        return "an unbounded problem is called solved"
    if not np.isfinite(result.x[i]).all():
        return "x is not finite"
    best = np.where(abs(best) < 1e-45, 0, best)  # the ridge's trace
    x, rounding = exact(result.x[i]), 2e-7 if case.is_single else 3e-14
    if (x < lower).any() or (x > upper).any():
        return "x is beyond a bound"
    if len(E) and (abs(E @ (x - best)) > exact(rounding) * (E @ abs(x))).any():
        return "a sum is missed"
    if "C" in p:
        c, size = p["C"] @ x.astype(float), abs(p["C"]) @ (abs(x) + abs(best)).astype(float)
        span = abs(p["C"]).sum(axis=1) * float(max(abs(x)))
        if (np.maximum(p["c_l"] - c, c - p["c_u"]) > max(rounding, 2e-13) * size + 2e-14 * span).any():
            return "a constraint is missed"

    x = np.where(abs(x) < exact(1e-30) * max(abs(x)), 0, x)  # the rounding of a rounding of the others
    # A x is the same at every minimizer, and the objective's gap is what the dual variables and the curvature add.
    moved, away, pull = M @ (x - best), x - best, M.T @ (w * (M @ best - v)) + linear
    reach = abs(best) + abs(exact(p["inside"]))
    seen = abs(M).sum(axis=1) > 0
    terms = ((abs(M) @ reach + abs(v)) * seen).astype(float)
    w, moved, residual = w.astype(float), moved.astype(float), ((M @ best - v) * seen).astype(float)
    multipliers = E.T @ np.array([min(pull[row != 0], key=abs) for row in E]) if len(E) else 0
    gap = w @ moved**2 / 2 + float((pull - multipliers) @ away)
    size = w @ residual**2 + float(abs(linear) @ reach)
    slack = float(abs(pull - multipliers) @ abs(x)) * rounding
    if "C" in p:  # what the constraints may be missed by, at the price of their multipliers
        slack += 4 * max(rounding, 1e-12) * float(abs(pull) @ (abs(x) + reach))
        gap = max(abs(gap), w @ moved**2 / 2)
    lost = 1e-12 if not case.is_single else 1e-4  # a Gram matrix has half the digits
    allowed = 1e-7 * size + slack + (lost * (w @ terms**2 + size) if is_gram else 100 * rounding**2 * (w @ terms**2))

    def nearby():
        """The minimizers for other last digits of A."""
        return [reference(M * (1 + exact(1e-14 * V))) for V in np.random.default_rng(0).normal(size=(3, *M.shape))]

    def is_unsteady():
        return any(x is None or w @ (M @ (x - best)).astype(float) ** 2 > w @ moved**2 / 100 for x in nearby())

    if gap > allowed + 1e-300 and not ("C" in p and gap < 100 * allowed and is_unsteady()):
        return f"the objective is off by {gap / (allowed + 1e-300):.1e} of the allowance"
    if not is_gram:  # row by row, since heavy rows may be nearly all of the objective
        light = np.sqrt(w) * terms
        usual = np.sort(light[light > 0])[np.count_nonzero(light) // 2] if light.any() else 0.0
        off = np.sqrt(w) * abs(moved) > 1e-3 * (light + usual) + 1e-300
        # That is no fault if the fit depends on the last digits of A.
        if off.any() and all(x is not None and (abs(M @ (x - best)) < abs(moved) / 100)[off].all() for x in nearby()):
            return "the fit of a row is off"
    if case.arguments.get("least_norm") and not case.is_single:
        distances = [float((point - x_s) @ (point - x_s)) ** 0.5 for point in (x, best)]
        if distances[0] > distances[1] * (1 + 1e-3) + 1e-3 * float(max(reach)) + 1e-9:
            return "x is not the shortest"
    return ""
