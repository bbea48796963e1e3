"""Time galahad_xp beside its peers: race.py [GROUP, or the start of a job's name ...]

The groups are those of peers.toml, and "untuned". Each solver runs in a process of its own, and the solvers take turns
for two rounds. A time is the best of all its calls, from a SciPy or NumPy matrix to the answer, and counts only if the
answer is right. Memory is the peak of the whole process. The mean is geometric, and no ratio counts for more than 10.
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
import tomllib
from pathlib import Path
from typing import NamedTuple

import constrained
import numpy as np
import rivals
import scipy.sparse as sp
import untuned

import contestants
import jobs
import saddles
import workloads
from contestants import Unsuited, cohort_matrix, saddle_matrix

CONTESTANTS = contestants.CONTESTANTS | rivals.CONTESTANTS
EVERYONE = list(dict.fromkeys(name.partition("_")[2] for name in CONTESTANTS if not name.endswith("_ours")))
GROUPS = tomllib.loads(Path(__file__).with_name("peers.toml").read_text())
GROUPS["untuned"] = dict.fromkeys(untuned.JOBS, EVERYONE)
WORKLOADS = jobs.JOBS | constrained.JOBS | saddles.JOBS | untuned.JOBS | workloads.WORKLOADS
NEEDS_DATA = jobs.NEEDS_DATA | saddles.NEEDS_DATA | workloads.NEEDS_DATA
TOLERANCE, RESIDUAL = 1e-6, 1e-8  # on an objective, and on the residual of a linear system
MEMORY_CAP = 10 * 2**30
LIBRARIES = dict(ours="galahad_xp", galahad="galahad", pardiso="pypardiso")  # beside those of rivals.py
PEERS = (
    {name: name.upper() for name in ("galahad", "piqp", "daqp", "spams", "pardiso", "cholmod", "qdldl", "fista")}
    | dict.fromkeys(["lapack", "sysv", "banded"], "LAPACK")
    | dict(clarabel="Clarabel", lbfgsb="L-BFGS-B", minres="MINRES", amg="PyAMG", newton="Newton", pivoting="Pivoting")
    | dict(nnls="`nnls`", lsq="`lsq_linear`", splu="`splu`")
)


class Run(NamedTuple):
    seconds: float = np.inf
    megabytes: float = 0.0
    answer: np.ndarray | None = None
    fault: str = ""


def prepare(solver):
    """Cap this process's memory, and import the solver's library so that the import is not timed."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    rivals.load(solver)
    importlib.import_module(LIBRARIES.get(solver.split("_")[0], "scipy"))


def environment(solver):
    """GALAHAD's sparse solver refuses to start without these two settings."""
    extra = dict(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE") if solver.startswith("galahad") else {}
    if solver in ("lbfgsb_scaled", "fista", "minres", "amg"):  # BLAS's threads slow their short vector operations
        extra = dict(OPENBLAS_NUM_THREADS="1")
    return {name: value for name, value in os.environ.items() if name != "OPENBLAS_CORETYPE"} | extra


def peak_megabytes():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def time_one(workload, solver, seed, out):
    prepare(solver)
    solve, best = CONTESTANTS[f"{workload.split('_')[0]}_{solver}"], np.inf
    begun = time.perf_counter()
    try:
        for call in range(20):
            problem = WORKLOADS[workload](int(seed))  # built anew, so nothing cached on it can help
            start = time.perf_counter()
            answer = solve(problem)
            best = min(best, time.perf_counter() - start)
            del problem
            if best > 3 or (call >= 2 and time.perf_counter() - begun > 0.5):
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
    if kind == "clls":
        c, terms = (p["C"] @ x).T, np.maximum(abs(p["C"]) @ abs(x), 1).T
        return max(violation("blls", p, x), np.max((p["c_l"] - c) / terms), np.max((c - p["c_u"]) / terms))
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
    if feasible and kind in ("blls", "sllsb", "clls"):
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
        if not error <= (RESIDUAL if kind == "sbls" else TOLERANCE):
            runs[name] = runs[name]._replace(fault=f"wrong by {error:.0e} in {runs[name].seconds:.3g}s")
    # A process runs at one of two speeds on a shared machine, so those that may win get a second.
    best = min((run.seconds for name, run in runs.items() if name != "ours" and not run.fault), default=np.inf)
    for name, run in runs.items():
        if not run.fault and run.seconds < (3 if name == "ours" else min(3, 2 * best)):
            runs[name] = run._replace(seconds=min(run.seconds, launch(workload, name, seed, limit).seconds))
    return runs


def speed_up(runs):
    """The fastest right peer's time over ours: 0 if ours does not count, nan if no peer's does."""
    right = {name: run.seconds for name, run in runs.items() if not run.fault}
    ours = right.pop("ours", np.inf)
    return min(right.values(), default=np.nan) / ours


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
    return f"| {job} | {mine} | {PEERS[name.split('_')[0]]} | {theirs} | {ratio} | {memory} |"


def _rank(run):
    return bool(run.fault), run.seconds


def summary(ratios):
    ratios = np.array(ratios)[~np.isnan(ratios)]  # on the others, no peer was right
    mean = np.prod(np.minimum(ratios, 10)) ** (1 / len(ratios))
    return f"faster on {np.sum(ratios > 1)} of {len(ratios)}, mean {mean:.3g}, lowest {ratios.min():.3g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chosen", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0, help="varies the data, and most sizes")
    parser.add_argument("--limit", type=float, default=60, help="seconds for one solver on one job")
    parser.add_argument("--all", action="store_true", help="every peer, not just the fastest")
    args = parser.parse_intermixed_args()
    for group, peers in GROUPS.items():
        chosen = [job for job in peers if group in args.chosen or job.startswith(tuple(args.chosen))]
        if not (chosen := [job for job in chosen if job not in NEEDS_DATA or workloads.DATA.is_dir()]):
            continue
        print("| Job | Ours, ms | Peer | ms | Speed | Memory |\n|---|--:|---|--:|--:|--:|")
        ratios = []
        for job in chosen:
            runs = race(job, ["ours", *(EVERYONE if args.all else peers[job])], args.seed, args.limit)
            ratios.append(speed_up(runs))
            print(line(job, args.seed, runs), flush=True)
        print(f"\n{group}: {summary(ratios)}\n", flush=True)


if __name__ == "__main__":
    time_one(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
