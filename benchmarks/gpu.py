"""The tables that are wanted from the first GPU. Every problem is on its device before the clock starts.

To see what a first call spends on compiling, point CUPY_CACHE_DIR at an empty folder.
"""

import time

import cupy
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np
import scipy.sparse as sp

import galahad_xp as gx
import jobs
import workloads
from galahad_xp.backends.detect import named
from galahad_xp.backends.machine import GPU
from galahad_xp.linalg.batched import Shared
from galahad_xp.linalg.sides import Subset
from galahad_xp.lsq.methods import descent
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.region import Region

BATCHES = "blls_many", "blls_relaxometry", "blls_stack", "sllsb_library"
OTHERS = "blls_tomography", "blls_dense", "sllsb_dense", "sbls_control2d", "sbls_control3d", "wcp_flow"
CASES = [
    *(("blls_sparse", {"n": n}, {}) for n in (5_000, 50_000, 500_000)),
    *(("blls_deblur", {"k": k}, {}) for k in (96, 512)),
    *(("sllsb_labels", {"k": k}, {}) for k in (100, 400)),
    *((name, {}, options) for name in BATCHES for options in ({}, {"method": "active_set"})),  # the kernel, and not
    *((name, {}, {}) for name in OTHERS),
]
STEPS = 10, 30


def on_device(value):
    if sp.issparse(value):
        return cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(value))
    return cupy.asarray(value) if isinstance(value, np.ndarray) else value


def once(call):
    cupy.cuda.get_current_stream().synchronize()
    start = time.perf_counter()
    result = call()
    cupy.cuda.get_current_stream().synchronize()
    return time.perf_counter() - start, result


def timed(call):
    """The least seconds of three calls, after one that compiles."""
    return min([once(call)[0] for _ in range(4)][1:])


def per_step(run):
    """`run` takes a limit on the steps, and returns how many it took. The difference leaves out the set-up."""
    (short, few), (long, many) = ((timed(lambda limit=limit: run(limit)), run(limit)) for limit in STEPS)
    return (long - short) / (many - few) if many > few else float("nan")


def machine(entries):
    """Print what backends/machine.py guesses, beside what it is. Returns the bytes that a copy moves in a second."""
    short, long, square = cupy.ones(8), cupy.ones(entries), cupy.ones((order := int(entries**0.5) // 4, order))
    call, entry = timed(lambda: [short + short for _ in range(100)]) / 100, timed(long.copy) / (2 * entries)
    flop, wait = timed(lambda: square @ square) / (2 * order**3), timed(lambda: float(short[0]))
    print(f"{named('cupy').describe()}. A copy moves {8e-9 / entry:.0f} GB/s, and a wait takes {1e6 * wait:.0f} µs.")
    for name, seconds in {"call": call, "entry": entry, "flop": flop}.items():
        print(f"Seconds for each {name}: {seconds:.1e}, and the route assumes {getattr(GPU, name):.1e}")
    return 8 / entry


def solves(name, size, options):
    here = (getattr(workloads, name, None) or getattr(jobs, name))(0, **size)
    solve, there = getattr(gx, name.split("_")[0]).solve, {key: on_device(value) for key, value in here.items()}
    cupy.get_default_memory_pool().free_all_blocks()
    (first, gpu), cpu = once(lambda: solve(**there, **options)), solve(**here, **options)
    on_cpu, on_gpu = timed(lambda: solve(**here, **options)), timed(lambda: solve(**there, **options))
    difference, pool = np.abs(cpu.x - gpu.x.get()).max() / np.abs(cpu.x).max(), cupy.get_default_memory_pool()
    route = getattr(gpu, "method", gpu.linear_solver) if gpu.success else gpu.message
    figures = f"{on_cpu:8.3f}{on_gpu:8.3f}{on_cpu / on_gpu:7.2f}{first:10.2f}{pool.total_bytes() / 1e6:10.0f}"
    print(f"{name:17}{size!s:15}{figures}{difference:12.0e}  {route}")


def steps(n, bandwidth):
    """A quasi-Newton step must move A twice, and about 40 vectors. CuPy's lsmr is a yardstick for a step of CG."""
    given, backend = workloads.blls_sparse(0, n), named("cupy")
    A, b, ones = on_device(given["A"]), on_device(given["b"]), cupy.ones((n, 1))
    matrix = Shared(backend.from_host(sp.csr_array(given["A"])))
    problem = Problem.of(matrix, b[:, None], None, None, None, Region(backend, -ones, ones))

    def quasi_newton(limit, begun):
        run = begun(problem, problem.back(-problem.b), 4, None, Subset.whole(backend, n))
        for _ in range(limit):
            run.take(problem.normal(run.s))
        return limit

    only_cg = dict(maxit=1, direct_subproblem_solve=False, stop_cg_relative=0.0)
    seconds = [
        timed(lambda: [problem.normal(ones) for _ in range(10)]) / 10,
        per_step(lambda limit: quasi_newton(limit, descent.begun)),
        per_step(lambda limit: quasi_newton(limit, descent.Descent)),
        per_step(lambda limit: gx.blls.solve(A, b, cg_maxit=limit, **only_cg).cg_iter),
        per_step(lambda limit: cupyx.scipy.sparse.linalg.lsmr(A, b, atol=0, btol=0, maxiter=limit)[2]),
    ]
    share = (24 * A.nnz + 24 * A.shape[0] + 8 * 40 * n) / seconds[1] / bandwidth
    print(f"{A.nnz:10}" + "".join(f"{1e3 * each:10.3f}" for each in seconds) + f"{share:11.0%}")


def right_hand_sides(side):
    """cuDSS is always given eight, and one of them is a single solve."""
    given = workloads.sbls_stokes(0, side)
    factors = gx.sbls.factorize(*(on_device(given[name]) for name in "HAC"))
    each = {k: timed(lambda k=k: factors.solve(cupy.ones((len(given["rhs"]), k)))) for k in (1, 8, 16)}
    print(f"Solves by {factors.linear_solver}: " + ", ".join(f"{1e3 * t:.2f} ms for {k}" for k, t in each.items()))


def main(cases=CASES, sizes=(5_000, 50_000, 500_000), side=150, entries=2**26):
    bandwidth = machine(entries)
    print(f"\n{'A whole solve':32}  CPU, s  GPU, s  ratio  first, s  pool, MB  difference  route")
    for case in cases:
        solves(*case)
    print("\nMilliseconds for each step\n  nonzeros  products     fused  portable        CG      lsmr  bandwidth")
    for n in sizes:
        steps(n, bandwidth)
    right_hand_sides(side)


if __name__ == "__main__":
    main()
