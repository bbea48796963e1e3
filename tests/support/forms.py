"""Random combinations of the forms of a fit, and their optimality conditions problem by problem."""

import numpy as np
import scipy.sparse as sp

import galahad_xp as gx

INF = np.inf


def combination(seed, largest=12):
    """The solver's name, its arguments, and each problem in full, as a dict of plain arrays."""
    rng = np.random.default_rng(seed)

    def maybe(chance=0.35):
        return rng.random() < chance

    o, n = rng.integers(1, 2 * largest), rng.integers(1, largest)
    form = rng.choice(["dense", "sparse", "operator", "stack", "gram", "sparse gram", "gram stack"])
    shape = [(), (3,), (2, 2), (40,)][rng.choice(4, p=[0.4, 0.35, 0.2, 0.05])] or ((2,) if "stack" in form else ())
    count, axis = int(np.prod(shape)), len(shape) if "stack" in form else rng.integers(len(shape) + 1)
    given, each = {}, {}

    def term(name, draw, size, own=None):
        """One vector for all the problems, or one for each."""
        own = shape and maybe(0.5) if own is None else own
        each[name] = draw((count, size)) if own else np.tile(draw((1, size)), (count, 1))
        given[name] = np.moveaxis(each[name].reshape(*shape, size), -1, axis) if own else each[name][0]

    As = rng.standard_normal((count if "stack" in form else 1, o, n)) + 3 * maybe()
    As *= (rng.random(As.shape) < rng.choice([0.4, 1])) * 10.0 ** rng.integers(-1, 2, n)
    term("b", rng.standard_normal, n if "gram" in form else o, own=True)
    if "gram" not in form and maybe():
        term("w", lambda size: rng.random(size) * (rng.random(size) < 0.8), o)
        given["b"] = np.where(np.moveaxis(each["w"].reshape(*shape, o), -1, axis) > 0, given["b"], np.nan)
    if maybe(0.5):
        own = shape and maybe(0.5) and "gram" not in form
        each["sigma"] = rng.choice([0, 0.01, 3], count) if own else np.full(count, rng.choice([0.01, 3]))
        given["sigma"] = each["sigma"].reshape(shape) if own else each["sigma"][0]
        if maybe(0.5):
            term("x_s", rng.standard_normal, n)
        if maybe(0.5) and form != "gram stack":
            each["L"] = np.tile(np.diff(np.eye(n + 1, n), axis=0)[: max(n - 1, 1)], (count, 1, 1))
            given["L"] = sp.csr_array(each["L"][0]) if maybe(0.5) else each["L"][0]
    if maybe():
        term("linear", lambda size: rng.standard_normal(size) + 1, n)
    if maybe(0.2):
        term("x0", rng.standard_normal, n)
    solver = _region(rng, n, count, term, given, each)

    each["A"] = np.broadcast_to(As.mT @ As if "gram" in form else As, (count, n if "gram" in form else o, n))
    A = each["A"].reshape(*shape, -1, n).copy() if "stack" in form else each["A"][0].copy()
    given["A"] = sp.csr_array(A) if "sparse" in form else A
    methods = ["auto", "auto", "projected_gradient"] + ["active_set", "interior"] * (form != "operator")
    given |= {"axis": int(axis), "method": str(rng.choice(methods))}
    problems = [{name: values[i] for name, values in each.items()} for i in range(count)]
    return solver, form, given, problems


def _region(rng, n, count, term, given, each):
    inside = rng.integers(0, 3, n) / 4
    if rng.random() < 0.5:
        term("x_l", lambda size: inside - rng.choice([0, 0.5, 1, INF], size), n)
        term("x_u", lambda size: inside + rng.choice([0, 0.25, INF, INF], size), n)
        return "blls"
    labels = rng.integers(-rng.integers(2), rng.integers(1, 4), n)
    given["cohort"] = np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))
    E = (np.arange(given["cohort"].max() + 1)[:, None] == given["cohort"]) * 1.0
    each |= {"E": [E] * count, "total": np.ones((count, len(E))), "x_l": [np.where(labels < 0, -INF, 0)] * count}
    if rng.random() < 0.6:
        given["total"] = E @ inside
        each["total"] = [given["total"]] * count
        term("x_u", lambda size: inside + rng.choice([0, 0.25, 0.25, INF], size), n)
        if rng.random() < 0.5:
            term("x_l", lambda size: inside - rng.choice([0, 0.25, 1, INF], size), n)
    return "sllsb"


def quadratic(p, is_gram):
    """H, c and the constant of x'H x / 2 - c'x + constant."""
    A, b, n = p["A"], p["b"], p["A"].shape[1]
    w, L, x_s = p.get("w", np.ones(len(b))), p.get("L", np.eye(n)), p.get("x_s", np.zeros(n))
    H, c, constant = (A, b, 0) if is_gram else (A.T * w @ A, A.T * w @ b, w @ b**2 / 2)
    R = p.get("sigma", 0) * L.T @ L
    return H + R, c + R @ x_s - p.get("linear", 0), constant + x_s @ R @ x_s / 2


def assert_each_optimal(result, form, axis, problems):
    """Every problem is solved, or is unbounded along the ray to its x."""
    count = len(problems)

    def by_problem(V):
        V = np.moveaxis(V, axis, -1)
        return V.reshape(count, V.shape[-1])

    x, z, g, stat = map(by_problem, (result.x, result.z, result.g, result.x_stat))
    for i, p in enumerate(problems):
        (H, c, constant), status = quadratic(p, "gram" in form), np.ravel(result.status)[i]
        x_l, x_u = p["x_l"], p.get("x_u", INF)
        assert (x_l <= x[i]).all() and (x[i] <= x_u).all()
        lengths = np.sqrt(np.diag(H)) + 1e-3
        if status == -7:
            d = x[i] / np.abs(lengths * x[i]).max()
            assert d @ H @ d < 1e-9 and c @ d > 0
            continue
        assert status == 0, f"problem {i} has status {status}"
        size = 1e-6 * (lengths.max() * (np.linalg.norm(lengths * x[i]) + np.sqrt(2 * constant)) + np.abs(c).max() + 1)
        assert np.abs(x[i]).max() < 1e9 and np.allclose(g[i], H @ x[i] - c, rtol=0, atol=1e-3 * size)
        assert np.abs(g[i] - z[i] - (by_problem(result.y)[i] @ p["E"] if "E" in p else 0)).max() <= size
        assert ((z[i] <= 0) | (x[i] == x_l)).all() and ((z[i] >= 0) | (x[i] == x_u)).all()
        assert np.array_equal(stat[i] != 0, (x[i] == x_l) | (x[i] == x_u))
        assert "E" not in p or np.allclose(p["E"] @ x[i], p["total"], rtol=0, atol=1e-13 * (1 + np.abs(x[i]).sum()))
        objective = x[i] @ H @ x[i] / 2 - c @ x[i] + constant
        assert abs(np.ravel(result.obj)[i] - objective) <= 1e-3 * size * (1 + np.abs(x[i]).sum())
        if "gram" not in form:
            seen = p.get("w", np.ones(len(p["b"]))) > 0
            assert np.allclose(by_problem(result.r)[i][seen], (p["A"] @ x[i] - p["b"])[seen], atol=1e-3 * size)


def solve(on, solver, form, given):
    """On a back end."""
    package, rest = getattr(gx, solver), dict(given)
    A, b = rest.pop("A"), rest.pop("b")
    function = package.solve_gram if "gram" in form else package.solve
    return on.fetch(on.call(function, on.operator(A) if form == "operator" else A, b, **rest))
