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

import jobs
import workloads
from contestants import CONTESTANTS, Unsuited, cohort_matrix, saddle_matrix

WORKLOADS, NEEDS_DATA = jobs.JOBS | workloads.WORKLOADS, jobs.NEEDS_DATA | workloads.NEEDS_DATA
TOLERANCE = 1e-6
MEMORY_CAP = 10 * 2**30
LIBRARIES = dict(ours="galahad_xp", galahad="galahad", piqp="piqp", clarabel="clarabel", spams="spams")
# The fastest right peers, by the first prefix that matches; --all shows whether they still are.
FASTEST = {
    **dict.fromkeys(
        ["blls_dense", "blls_deblur", "blls_tomography", "blls_dose", "blls_traffic", "blls_stars"], "lbfgsb"
    ),
    **dict.fromkeys(["blls_sparse", "blls_spikes", "blls_survey"], "galahad_cg"),
    **dict.fromkeys(["blls_spectrum", "blls_smooth", "blls_full_row", "blls_illc1850", "blls_actuators"], "piqp"),
    **dict.fromkeys(["blls_obstacle", "blls_slip", "sllsb_ancestry"], "piqp"),
    **dict.fromkeys(["sllsb_wide", "sllsb_unmix", "sllsb_archetypes", "sllsb_codes"], "spams"),
    **dict.fromkeys(["sllsb_library", "sllsb_density", "sllsb_placebos", "sllsb_in_turn"], "nnls"),
    "blls_laplace": "piqp nnls",
    "blls_thrusters": "lsq_linear",
    "sllsb_dense": "piqp spams",
    "blls": "nnls",
    "sllsb": "piqp",
    "sbls": "galahad",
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


def chart(ratios, path):
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(7, 0.28 * len(ratios) + 1), layout="constrained")
    bars = axis.barh(list(ratios)[::-1], np.array(list(ratios.values()))[::-1] - 1, left=1)
    axis.bar_label(bars, [f"{ratio:.3g}" for ratio in list(ratios.values())[::-1]], padding=3)
    axis.axvline(1, color="k", linewidth=0.8)
    axis.set(
        xscale="log",
        xlim=(min(0.7, 0.7 * min(ratios.values())), 2 * max(ratios.values())),
        xlabel="times as fast as the fastest peer",
    )
    axis.xaxis.set_major_formatter("{x:g}")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=3, help="each line is the seed with the median ratio")
    parser.add_argument("--limit", type=float, default=60, help="seconds for one solver on one workload")
    parser.add_argument("--all", action="store_true", help="every peer, not just the fastest")
    parser.add_argument("--chart", help="a picture file to write")
    args = parser.parse_intermixed_args()
    print("| Workload | Ours, s | MB | Peer | s | MB | Ratio | Over the seeds |\n|---|--:|--:|---|--:|--:|--:|---|")
    ratios = {}
    for workload in WORKLOADS:
        if not workload.startswith(tuple(args.prefixes)) or (workload in NEEDS_DATA and not workloads.DATA.is_dir()):
            continue
        races = [race(workload, line_up(workload, args.all), seed, args.limit) for seed in range(args.seeds)]
        races.sort(key=speed_up)
        runs = dict(races[len(races) // 2])
        ratios[workload], ours = speed_up(runs), runs.pop("ours")
        name, peer = min(runs.items(), key=lambda item: (bool(item[1].fault), item[1].seconds))
        cells = [f"{run.fault or f'{run.seconds:.3g}'} | {run.megabytes:.0f}" for run in (ours, peer)]
        spread = f"{speed_up(races[0]):.3g} to {speed_up(races[-1]):.3g}"
        print(f"| `{workload}` | {cells[0]} | {name} | {cells[1]} | {ratios[workload]:.3g} | {spread} |", flush=True)
    ratios = {workload: ratio for workload, ratio in ratios.items() if not np.isnan(ratio)}  # no peer was right
    mean = np.prod(np.minimum(list(ratios.values()), 10)) ** (1 / len(ratios))
    print(f"\nmean {mean:.3g}, lowest {min(ratios.values()):.3g}")
    if args.chart:
        chart(ratios, args.chart)


if __name__ == "__main__":
    time_one(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
