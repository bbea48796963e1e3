"""The figures beside the race: small calls, the import, warm starts, updates, growth, and missing values."""

import argparse
import subprocess
import sys
import timeit
import tracemalloc

import numpy as np
import scipy.optimize

import galahad_xp as gx
import jobs
import saddles
import workloads


def best(call, repeat=3):
    return min(timeit.repeat(call, number=1, repeat=repeat))


def solver(workload):
    return getattr(gx, workload.split("_")[0]).solve


def small():
    rng = np.random.default_rng(0)
    problems = [(rng.standard_normal((50, 10)), rng.standard_normal(50)) for _ in range(20)]
    calls = {
        "x >= 0": lambda A, b: gx.blls.solve(A, b, 0),
        "simplex": gx.sllsb.solve,
        "weighted x >= 0": lambda A, b: gx.blls.solve(A, b, 0, w=2.0),
        "box": lambda A, b: gx.blls.solve(A, b, 0, 0.1),
        "x0": lambda A, b: gx.blls.solve(A, b, 0, x0=0.1),
        "Gram, with forming it": lambda A, b: gx.blls.solve_gram(A.T @ A, b @ A, 0),
        "SciPy's nnls": scipy.optimize.nnls,
    }
    for name, solve in calls.items():
        times = [best(lambda problem=problem, solve=solve: solve(*problem), 50) for problem in problems]
        print(f"a 50 by 10 call, {name}: {1e6 * np.mean(times):.1f} microseconds")


def importing():
    script = (
        "import time, scipy.sparse.linalg; t = time.perf_counter(); import galahad_xp; print(time.perf_counter() - t)"
    )
    times = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5)]
    print(f"import, after SciPy's sparse modules: {min(times):.3f} s")


def warm():
    for name in ("blls_spectrum", "sllsb_dense", "blls_deblur"):
        p, solve = workloads.WORKLOADS[name](0), solver(name)
        x0, noise = solve(**p).x, np.random.default_rng(0).standard_normal(p["b"].shape)
        for change, factor in ("b times 1.01", 1.01), ("1% noise on b", 1 + 0.01 * noise):
            q = p | {"b": factor * p["b"]}
            cold, hot = (best(lambda q=q, x=x, solve=solve: solve(**q, x0=x), 5) for x in (None, x0))
            print(f"{name}, {change}: cold {cold:.3f} s, warm {hot:.3f} s, share {hot / cold:.2f}")


def update():
    for name in ("sbls_control2d", "sbls_control3d", "sbls_stokes", "sbls_barrier"):
        p = workloads.WORKLOADS[name](0)
        matrices, H = (p["H"], p["A"], p["C"]), 1.1 * p["H"]
        first, factors = best(lambda M=matrices: gx.sbls.factorize(*M)), gx.sbls.factorize(*matrices)
        again = best(lambda factors=factors, H=H: factors.update(H=H))
        print(f"{name}: factorize {first:.3f} s, update {again:.3f} s, share {again / first:.2f}")


def batch(seed, n):
    rng = np.random.default_rng(seed)
    A, X = rng.random((200, 12)), rng.random((12, n)) * (rng.random((12, n)) < 0.4)
    return {"A": A, "b": A @ X + 0.05 * rng.standard_normal((200, n)), "x_l": 0}


def growth():
    builders = {
        name: workloads.WORKLOADS[name] for name in ("blls_sparse", "blls_smooth", "blls_full_row", "sllsb_chain")
    }
    for name, build in (builders | {"blls_batch": batch}).items():
        costs = []
        for n in (50_000, 500_000) if name in builders else (20_000, 200_000):
            p, solve = build(0, n), solver(name)
            seconds = best(lambda p=p, solve=solve: solve(**p), 2)
            tracemalloc.start()
            assert solve(**p).success
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        time, memory = np.divide(*costs[::-1])
        print(f"{name}, ten times the size: {time:.1f} times the time, {memory:.1f} times the memory")


def flow():
    times = []
    for cells in (25_000, 250_000):  # with four unknowns each
        p = saddles.sbls_large_cavity(0, cells)
        times.append(best(lambda p=p: gx.sbls.solve(p["H"], p["A"], rhs=p["rhs"], preconditioner="block"), 2))
        print(f"Stokes flow by MINRES, {len(p['rhs'])} unknowns: {times[-1]:.2f} s")
    print(f"ten times the size: {times[1] / times[0]:.1f} times the time")


def stack():
    rng = np.random.default_rng(0)
    M, A, rhs = rng.standard_normal((2000, 24, 24)), rng.standard_normal((2000, 6, 24)), rng.random((2000, 30))
    H = M @ M.mT
    K = np.block([[H, A.mT], [A, np.zeros((2000, 6, 6))]])
    ours, numpy = best(lambda: gx.sbls.solve(H, A, rhs=rhs), 9), best(lambda: np.linalg.solve(K, rhs[..., None]), 9)
    print(f"2,000 systems of order 30: {1e3 * ours:.0f} ms, {ours / numpy:.1f} times as long as numpy.linalg.solve")


def missing():
    p = jobs.blls_signatures(0)
    seen = np.random.default_rng(0).random(p["b"].shape) > 0.1
    whole, holed = (best(lambda b=b: gx.blls.solve(**p | {"b": b})) for b in (p["b"], np.ma.array(p["b"], mask=~seen)))
    print(f"blls_signatures with a tenth of b missing: {holed / whole:.1f} times as long")


PARTS = {"small": small, "import": importing, "warm": warm, "update": update, "growth": growth}
PARTS |= {"flow": flow, "stack": stack, "missing": missing}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts:
        PARTS[part]()
