#!/usr/bin/env python
"""Time galahad_xp beside its peers on the workloads whose names start with the given prefixes.

Each solver runs in a process of its own. Its time is the best of three calls (one, if a call takes
over 3 s), from a SciPy or NumPy matrix to the answer. A time counts only if the answer is right.
Memory is the peak of the whole process. The mean is geometric, and no ratio counts for more than 10.
"""

import argparse
import importlib
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import jobs
import saddles
import workloads
from contestants import CONTESTANTS, Unsuited, cohort_matrix, saddle_matrix

WORKLOADS = jobs.JOBS | saddles.JOBS | workloads.WORKLOADS
NEEDS_DATA = jobs.NEEDS_DATA | saddles.NEEDS_DATA | workloads.NEEDS_DATA
SOLVERS = ["blls", "sllsb", "sbls", "wcp"]
TOLERANCE = 1e-6
MEMORY_CAP = 10 * 2**30
LIBRARIES = dict(
    ours="galahad_xp", galahad="galahad", piqp="piqp", clarabel="clarabel", spams="spams", pardiso="pypardiso"
)
PEERS = dict(
    galahad="GALAHAD",
    galahad_cg="GALAHAD",
    piqp="PIQP",
    clarabel="Clarabel",
    spams="SPAMS",
    pardiso="PARDISO",
    lapack="LAPACK",
    lbfgsb="L-BFGS-B",
) | {name: f"`{name}`" for name in ("nnls", "lsq_linear", "splu")}
# The fastest right peers, by the first prefix that matches; --all shows whether they still are.
FASTEST = {
    **dict.fromkeys(
        ["blls_dense", "blls_deblur", "blls_tomography", "blls_dose", "blls_traffic", "blls_stars"], "lbfgsb"
    ),
    **dict.fromkeys(["blls_sparse", "blls_spikes", "blls_survey"], "galahad_cg"),
    **dict.fromkeys(["blls_spectrum", "blls_smooth", "blls_full_row", "blls_illc1850", "blls_actuators"], "piqp"),
    **dict.fromkeys(["blls_obstacle", "blls_slip", "blls_filter", "blls_isotopes", "sllsb_ancestry"], "piqp"),
    **dict.fromkeys(["sllsb_wide", "sllsb_unmix", "sllsb_archetypes", "sllsb_codes"], "spams"),
    **dict.fromkeys(["sllsb_library", "sllsb_density", "sllsb_placebos", "sllsb_in_turn"], "nnls"),
    "blls_laplace": "piqp nnls",
    "blls_thrusters": "lsq_linear",
    "sllsb_dense": "piqp spams",
    "blls": "nnls",
    "sllsb": "piqp",
    **dict.fromkeys(["sbls_trajectory", "sbls_predictive", "sbls_loads"], "splu"),
    **dict.fromkeys(["sbls_spline", "sbls_kriging"], "lapack"),
    **dict.fromkeys(["sbls_control2d", "sbls_barrier"], "galahad pardiso"),
    "sbls": "pardiso",
    "wcp": "clarabel",
}


class Run(NamedTuple):
    seconds: float = np.inf
    megabytes: float = 0.0
    answer: np.ndarray | None = None
    fault: str = ""


def prepare(solver):
    """Cap this process's memory, and import the solver's library so that the import is not timed."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    importlib.import_module(LIBRARIES.get(solver.split("_")[0], "scipy"))


def environment(solver):
    """GALAHAD's sparse solver refuses to start without these two settings."""
    extra = dict(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE") if solver.startswith("galahad") else {}
    return dict(os.environ) | extra


def peak_megabytes():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def time_one(workload, solver, seed, out):
    prepare(solver)
    solve, best = CONTESTANTS[f"{workload.split('_')[0]}_{solver}"], np.inf
    try:
        for _ in range(3):
            problem = WORKLOADS[workload](int(seed))  # built anew, so nothing cached on it can help
            start = time.perf_counter()
            answer = solve(problem)
            best = min(best, time.perf_counter() - start)
            del problem
            if best > 3:
                break
        run = Run(best, peak_megabytes(), np.array(answer))
    except Unsuited:
        run = Run(fault="n/a")
    with open(out, "wb") as file:
        pickle.dump(tuple(run), file)


def launch(workload, solver, seed, limit):
    with tempfile.NamedTemporaryFile() as out:
        command = [sys.executable, "-B", __file__, "--child", workload, solver, str(seed), out.name]
        try:
            child = subprocess.run(command, env=environment(solver), timeout=limit, capture_output=True, text=True)
        except subprocess.TimeoutExpired:
            return Run(fault=f">{limit:g}s")
        if child.returncode and solver == "ours":
            print(child.stderr[-600:], file=sys.stderr)
        return Run(fault="failed") if child.returncode else Run(*pickle.load(out))


def objective(p, x):
    r = np.einsum("son,ns->os", p["A"], x) - p["b"].T if len(p["A"].shape) == 3 else p["A"] @ x - p["b"]
    return 0.5 * (r**2).sum(axis=0) + 0.5 * p["sigma"] * (x**2).sum(axis=0)


def objective_gap(p, x, lowest):
    """Objective above the best one found, relative to it; the worst column if there are many."""
    floor = 1e-6 * objective(p, np.zeros_like(x))
    return np.max((objective(p, x) - lowest) / np.maximum(lowest, floor))


def violation(kind, p, x):
    if not np.isfinite(x).all():
        return np.inf
    if kind == "blls":
        return max(np.max(p["x_l"] - x.T), np.max(x.T - p["x_u"]), 0)
    if kind == "sllsb":
        E = cohort_matrix(p)
        return max(np.abs(E @ x - 1).max(), -x[E.indices].min(), 0)
    if kind == "sbls":
        K = saddle_matrix(p)
        return np.abs(K @ x - p["rhs"]).max() / np.abs(p["rhs"]).max()
    # The wcp workloads are bounded and have an interior, so the answer is the analytic centre.
    c, equal = p["A"] @ x, p["c_l"] == p["c_u"]
    inside = min((c - p["c_l"])[~equal].min(initial=1), (p["c_u"] - c)[~equal].min(initial=1))
    inside = min(inside, (x - p["x_l"]).min(), (p["x_u"] - x).min())
    return np.abs(c - p["c_l"])[equal].max(initial=0) if inside > 0 else np.inf


def barrier(p, x):
    c, unequal = p["A"] @ x, p["c_l"] != p["c_u"]
    slack = np.r_[(c - p["c_l"])[unequal], (p["c_u"] - c)[unequal], x - p["x_l"], p["x_u"] - x]
    return -np.log(slack[np.isfinite(slack)]).mean()


def errors(kind, p, answers):
    error = {name: violation(kind, p, x) for name, x in answers.items()}
    feasible = {name: answers[name] for name in error if error[name] <= TOLERANCE}
    if feasible and kind in ("blls", "sllsb"):
        lowest = np.min([objective(p, x) for x in feasible.values()], axis=0)
        error |= {name: objective_gap(p, x, lowest) for name, x in feasible.items()}
    if feasible and kind == "wcp":
        lowest = min(barrier(p, x) for x in feasible.values())
        error |= {name: barrier(p, x) - lowest for name, x in feasible.items()}
    return error


def race(workload, solvers, seed, limit):
    kind = workload.split("_")[0]
    runs = {name: launch(workload, name, seed, limit) for name in solvers if f"{kind}_{name}" in CONTESTANTS}
    answers = {name: run.answer for name, run in runs.items() if not run.fault}
    for name, error in errors(kind, WORKLOADS[workload](seed), answers).items():
        if not error <= TOLERANCE:
            runs[name] = runs[name]._replace(fault=f"wrong by {error:.0e} in {runs[name].seconds:.3g}s")
    return runs


def speed_up(runs):
    """The fastest right peer's time over ours: 0 if ours does not count, nan if no peer's does."""
    right = {name: run.seconds for name, run in runs.items() if not run.fault}
    ours = right.pop("ours", np.inf)
    return min(right.values(), default=np.nan) / ours


def line_up(workload, everyone):
    if everyone:
        return dict.fromkeys(name.partition("_")[2] for name in CONTESTANTS)
    return ["ours", *next(peers for prefix, peers in FASTEST.items() if workload.startswith(prefix)).split()]


def size(p):
    A, b = p["A"], p.get("b", p.get("rhs", np.empty(0)))
    count = len(A) if len(A.shape) == 3 else b.shape[1] if b.ndim > 1 else 0
    kind = " sparse" if sp.issparse(A) else "" if isinstance(A, np.ndarray) else " operator"
    return f"{A.shape[-2]:,} × {A.shape[-1]:,}{kind}" + (f", {count:,} times" if count else "")


def line(workload, seed, runs):
    """The job in words, its size, our time, the fastest right peer's, their ratio, and the memory of both."""
    name, peer = min(((name, run) for name, run in runs.items() if name != "ours"), key=lambda item: _rank(item[1]))
    ours, ratio, build = runs["ours"], speed_up(runs), WORKLOADS[workload]
    mine, theirs = (run.fault or f"{1e3 * run.seconds:,.{1 if run.seconds < 0.01 else 0}f}" for run in (ours, peer))
    ratio = "" if np.isnan(ratio) else f"**{ratio:.2f}**" if ratio < 1 else f"{ratio:.1f}"
    job = f"{build.__doc__.rstrip('.')}<br><small>`{workload}`, {size(build(seed))}</small>"
    memory = f"{ours.megabytes / peer.megabytes:.1f}" if peer.megabytes else ""
    return f"| {job} | {mine} | {PEERS[name]} | {theirs} | {ratio} | {memory} |"


def _rank(run):
    return bool(run.fault), run.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=3, help="each line is the seed with the median ratio")
    parser.add_argument("--limit", type=float, default=60, help="seconds for one solver on one workload")
    parser.add_argument("--all", action="store_true", help="every peer, not just the fastest")
    args = parser.parse_intermixed_args()
    print("| Job | Ours, ms | Peer | ms | Speed | Memory |\n|---|--:|---|--:|--:|--:|")
    ratios = []
    for workload in sorted(WORKLOADS, key=lambda name: SOLVERS.index(name.split("_")[0])):
        if not workload.startswith(tuple(args.prefixes)) or (workload in NEEDS_DATA and not workloads.DATA.is_dir()):
            continue
        races = {seed: race(workload, line_up(workload, args.all), seed, args.limit) for seed in range(args.seeds)}
        seed = sorted(races, key=lambda seed: np.nan_to_num(speed_up(races[seed]), nan=np.inf))[args.seeds // 2]
        ratios.append(speed_up(races[seed]))
        print(line(workload, seed, races[seed]), flush=True)
    ratios = np.array(ratios)[~np.isnan(ratios)]  # on the others, no peer was right
    mean = np.prod(np.minimum(ratios, 10)) ** (1 / len(ratios))
    print(f"\nfaster on {np.sum(ratios > 1)} of {len(ratios)}, mean {mean:.3g}, lowest {ratios.min():.3g}")


if __name__ == "__main__":
    time_one(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
