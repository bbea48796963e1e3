"""Count the right answers on public problems: score.py [--solver galahad] [--limit SECONDS] [SET [NAME ...]]

Each problem runs in a process of its own, and is judged from the returned arrays alone. BENCHMARK_DATA names a folder:

    lp/, lp_infeasible/   NAME.mps.gz: Netlib, Kennington and metabolic models; Chinneck's infeasible ones
    qp/                   NAME.mat: Maros and Meszaros's problems, as OSQP's benchmarks store them
    lsq/                  NAME.mtx.gz, and NAME_b.mtx.gz if it has a right-hand side
    simplex/              the three panels of `PANELS` as .csv, and SCENE.npz with `library` and `pixels`

In lp, lsq and simplex, reference.json names the problems. For a fit (MATRIX-nonneg, MATRIX-box, a panel or SCENE-PIXEL)
it has the least objective. For a polyhedron it has the sides that are `implicit` equalities, and those that are
`doubtful`, in the order of `sides`.
"""

import argparse
import csv
import gzip
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import contestants
import race
from workloads import DATA

HARD_CASES = Path(__file__).parents[1] / "tests/data/hard_cases.json"
INFEASIBLE = (-4, -5)


def timed(run, *arguments):
    start = time.perf_counter()
    return run(*arguments), time.perf_counter() - start


def reference(folder, name):
    return json.loads((DATA / folder / "reference.json").read_text())[name]


def stems(folder, suffix):
    return sorted(path.name.removesuffix(suffix) for path in (DATA / folder).glob("*" + suffix))


def read_polyhedron(path):
    """By HiGHS, so that no solver depends on our reader."""
    import highspy

    with tempfile.NamedTemporaryFile(suffix=".mps") as plain, gzip.open(path) as packed:
        shutil.copyfileobj(packed, plain)
        plain.flush()
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(plain.name)
    lp = highs.getLp()
    a = lp.a_matrix_
    A = sp.csc_matrix((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_)).tocsr()
    bounds = dict(c_l=lp.row_lower_, c_u=lp.row_upper_, x_l=lp.col_lower_, x_u=lp.col_upper_)
    return dict(A=A, **{name: np.array(value) for name, value in bounds.items()})


def find_centre(p, solver):
    """(status, x, x_stat, c_stat)"""
    if solver == "galahad":
        found, inform = contestants.galahad_wcp(p)
        return inform["status"], found[0], found[6], found[7]
    import galahad_xp as gx

    result = gx.wcp.solve(p["A"], p["c_l"], p["c_u"], p["x_l"], p["x_u"])
    return int(result.status), result.x, result.x_stat, result.c_stat


def sides(p, x):
    """Slack and bound of every side, ordered x_l, c_l, x_u, c_u, and which are true inequalities."""
    value = np.r_[x, p["A"] @ x]
    lower, upper = np.r_[p["x_l"], p["c_l"]], np.r_[p["x_u"], p["c_u"]]
    bound = np.r_[lower, upper]
    return np.r_[value - lower, upper - value], bound, np.isfinite(bound) & np.tile(lower != upper, 2)


def judge_centre(p, found, implicit, doubtful=()):
    """Feasible, strictly inside every side that has room, and the implicit equalities marked."""
    status, x, x_stat, c_stat = found
    if status != 0:
        return f"status {status}"
    slack, bound, inequality = sides(p, x)
    finite = np.isfinite(bound)
    violation = np.max(-slack[finite] / (1 + np.abs(bound[finite])), initial=0)
    if not violation <= 1e-5:
        return f"status 0, yet violated by {violation:.0e}"
    roomy = inequality.copy()
    roomy[[*implicit, *doubtful]] = False
    if (slack[roomy] <= 0).any():
        return f"status 0, yet on {np.sum(slack[roomy] <= 0)} sides that have room"
    stat = np.r_[x_stat, c_stat]
    marked = np.r_[stat == -1, stat == 1]
    missed = np.sum(~(marked | np.tile(stat == 4, 2))[list(implicit)])
    false = np.sum(marked & roomy)
    return f"inside, but implicit equalities: {missed} missed, {false} false" if missed or false else "ok"


def polyhedron(name, solver):
    p = read_polyhedron(DATA / "lp" / f"{name}.mps.gz")
    found, seconds = timed(find_centre, p, solver)
    return judge_centre(p, found, **reference("lp", name)), seconds


def infeasible(name, solver):
    p = read_polyhedron(DATA / "lp_infeasible" / f"{name}.mps.gz")
    found, seconds = timed(find_centre, p, solver)
    return "ok" if found[0] in INFEASIBLE else f"status {found[0]}", seconds


def saddle(name, solver):
    """The Newton system of a barrier method on a QP, with a consistent right-hand side."""
    qp, rng = scipy.io.loadmat(DATA / "qp" / f"{name}.mat"), np.random.default_rng(0)
    n = qp["P"].shape[0]
    A = sp.csr_matrix(qp["A"], dtype=float)[:-n]
    inequality = (qp["l"] != qp["u"]).ravel()[:-n]
    C = sp.diags(inequality * 10 ** rng.uniform(-3, 3, A.shape[0])).tocsr() if inequality.any() else None
    p = dict(H=sp.csr_matrix(qp["P"] + sp.diags(10 ** rng.uniform(-3, 3, n))), A=A, C=C)
    K = contestants.saddle_matrix(p)
    p["rhs"] = K @ rng.standard_normal(K.shape[0])
    x, seconds = timed(race.CONTESTANTS[f"sbls_{solver}"], p)
    error = race.violation("sbls", p, x)
    return "ok" if error <= 1e-9 else f"residual {error:.0e}", seconds


def solve_program(G, c, C, c_l, c_u, x_l, x_u, solver):
    """(x, y, z), with G x - c = C'y + z."""
    if solver == "ours":
        import galahad_xp as gx

        result = gx.clls.solve_gram(G, c, C, c_l, c_u, x_l, x_u)
        return result.x, result.y, result.z
    import piqp

    equal, y, model = c_l == c_u, np.empty(len(c_l)), piqp.SparseSolver()
    model.setup(G.tocsc(), -c, C[equal].tocsc(), c_l[equal], C[~equal].tocsc(), c_l[~equal], c_u[~equal], x_l, x_u)
    model.solve()
    y[equal], y[~equal] = -model.result.y, model.result.z_l - model.result.z_u
    return model.result.x, y, model.result.z_bl - model.result.z_bu


def program(name, solver):
    """A convex QP, judged by its two residuals and its duality gap, each beside the size of its terms."""
    qp = scipy.io.loadmat(DATA / "qp" / f"{name}.mat")
    G, c, rows = (
        sp.csr_matrix(qp["P"], dtype=float),
        -qp["q"].ravel().astype(float),
        sp.csr_matrix(qp["A"], dtype=float),
    )
    lower, upper = (
        np.where(abs(v) >= 1e19, np.copysign(np.inf, v), v) for v in (1.0 * qp[key].ravel() for key in "lu")
    )
    m = len(lower) - len(c)
    (x, y, z), seconds = timed(solve_program, G, c, rows[:m], lower[:m], upper[:m], lower[m:], upper[m:], solver)
    value, dual = rows @ x, np.r_[y, z]
    bound = np.where(dual > 0, lower, upper)
    dual = dual * np.isfinite(bound)
    errors = dict(
        primal=np.max(np.maximum(lower - value, value - upper) / (1 + abs(rows) @ abs(x))),
        dual=abs(G @ x - c - rows.T @ dual).max() / (1 + (abs(G) @ abs(x) + abs(c)).max()),
        gap=abs(x @ (G @ x - c) - dual[dual != 0] @ bound[dual != 0]) / (1 + x @ (G @ x) + abs(c @ x)),
    )
    return ", ".join(f"{key} {error:.0e}" for key, error in errors.items() if not error <= 1e-6) or "ok", seconds


def bounded_problem(name):
    matrix, _, limits = name.rpartition("-")
    A = sp.csr_matrix(scipy.io.mmread(DATA / "lsq" / f"{matrix}.mtx.gz"), dtype=float)
    rng, own = np.random.default_rng(0), DATA / "lsq" / f"{matrix}_b.mtx.gz"
    if limits == "nonneg" and own.exists():
        b = np.asarray(scipy.io.mmread(own), float).ravel()
    else:
        b = A @ (2 * rng.standard_normal(A.shape[1]))
        b += 0.1 * b.std() * rng.standard_normal(b.size)
    lower, upper = (0.0, np.inf) if limits == "nonneg" else (-1.0, 1.0)
    return dict(A=A, b=b, x_l=np.full(A.shape[1], lower), x_u=np.full(A.shape[1], upper), sigma=0.0)


PANELS = {  # unit, time and outcome columns; the treated unit; the year of treatment
    "smoking_data": ("state", "year", "cigsale", "California", 1989),
    "german_reunification": ("country", "year", "gdp", "West Germany", 1990),
    "basque_data": ("regionname", "year", "gdpcap", "Basque Country (Pais Vasco)", 1970),
}


def simplex_problem(name):
    if name in PANELS:
        unit, year, outcome, treated, start = PANELS[name]
        series = {}
        with open(DATA / "simplex" / f"{name}.csv", newline="") as file:
            for row in csv.DictReader(file):
                if float(row[year]) < start:
                    series.setdefault(row[unit], []).append(float(row[outcome]))
        b = np.array(series.pop(treated))
        return dict(A=np.array(list(series.values())).T, b=b, cohort=None, sigma=0.0)
    scene, _, pixel = name.rpartition("-")
    arrays = np.load(DATA / "simplex" / f"{scene}.npz")
    A, b = arrays["library"], arrays["pixels"][:, int(pixel)]
    return dict(A=A, b=b * A.max() / arrays["pixels"].max(), cohort=None, sigma=0.0)


def judge_fit(kind, p, x, lowest):
    x = np.asarray(x, float)
    if not (violation := race.violation(kind, p, x)) <= 1e-9:
        return f"violated by {violation:.0e}"
    gap = race.objective_gap(p, x, lowest)
    return "ok" if gap <= 1e-6 else f"objective {gap:.0e} too high"


def fit(kind, folder, build):
    def run(name, solver):
        p = build(name)
        x, seconds = timed(race.CONTESTANTS[f"{kind}_{solver}"], p)
        return judge_fit(kind, p, x, reference(folder, name)), seconds

    return run


def hard_case(name, solver):
    case = json.loads(HARD_CASES.read_text())[name]
    kind, expected = name.split("_")[0], case["expected"]
    p = {key: np.array(value, float) for key, value in case["input"].items()}
    if kind == "wcp":
        found, seconds = timed(find_centre, p, solver)
        if not expected["feasible"]:
            return "ok" if found[0] in INFEASIBLE else f"status {found[0]}", seconds
        verdict = judge_centre(p, found, expected["implicit"])
        if verdict == "ok" and expected["centre"] and not np.allclose(found[1], expected["centre"], 1e-3, 1e-9):
            verdict = "inside, but not at the analytic centre"
        return verdict, seconds
    if kind == "sbls":
        p |= dict(H=sp.csr_matrix(p["H"]), A=sp.csr_matrix(p["A"]), C=None)
        x, seconds = timed(race.CONTESTANTS[f"sbls_{solver}"], p)
        error = race.violation("sbls", p, x)
        return "ok" if error <= 1e-9 else f"residual {error:.0e}", seconds
    p |= dict(sigma=0.0, cohort=None)
    x, seconds = timed(race.CONTESTANTS[f"{kind}_{solver}"], p)
    return judge_fit(kind, p, x, expected["objective"]), seconds


def keys(file):
    return list(json.loads((DATA / file).read_text()))


SETS = {
    "polyhedra": (polyhedron, lambda: keys("lp/reference.json")),
    "infeasible": (infeasible, lambda: stems("lp_infeasible", ".mps.gz")),
    "saddles": (saddle, lambda: stems("qp", ".mat")),
    "programs": (program, lambda: stems("qp", ".mat")),
    "bounded": (fit("blls", "lsq", bounded_problem), lambda: keys("lsq/reference.json")),
    "simplex": (fit("sllsb", "simplex", simplex_problem), lambda: keys("simplex/reference.json")),
    "hard": (hard_case, lambda: list(json.loads(HARD_CASES.read_text()))),
}


def launch(set_name, name, solver, limit):
    command = [sys.executable, "-B", __file__, "--child", set_name, name, solver]
    try:
        child = subprocess.run(command, env=race.environment(solver), timeout=limit, capture_output=True, text=True)
    except subprocess.TimeoutExpired:
        return f"no answer in {limit:g} s", limit
    verdicts = [line.removeprefix("verdict ") for line in child.stdout.splitlines() if line.startswith("verdict ")]
    if not verdicts:
        return "failed: " + (child.stderr.strip().splitlines() or [f"exit {child.returncode}"])[-1][:100], 0.0
    return json.loads(verdicts[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", choices=SETS)
    parser.add_argument("names", nargs="*", help="name prefixes; all if none")
    parser.add_argument("--solver", default="ours", help="ours, galahad or, for programs, piqp")
    parser.add_argument("--limit", type=float, default=120)
    args = parser.parse_intermixed_args()
    for chosen in [args.set] if args.set else SETS:
        names = [name for name in SETS[chosen][1]() if name.startswith(tuple(args.names or [""]))]
        right = 0
        for name in names:
            verdict, seconds = launch(chosen, name, args.solver, args.limit)
            right += verdict == "ok"
            print(f"{name:26s}{seconds:9.3f} s  {verdict}", flush=True)
        print(f"{chosen}: {right} of {len(names)} right")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        set_name, name, solver = sys.argv[2:]
        race.prepare(solver)
        print("\nverdict", json.dumps(SETS[set_name][0](name, solver)), flush=True)
    else:
        main()
