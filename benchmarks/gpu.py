"""The table that is wanted from the first GPU. Every problem is on its device before the clock starts.

CuPy's `lsmr` solves the same least-squares problem without its bounds, and is a yardstick for one CG step.
"""

import time

import cupy
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np
import scipy.sparse as sp

import galahad_xp as gx
import workloads

CASES = [
    *(("blls_sparse", {"n": n}) for n in (5_000, 50_000, 500_000)),
    *(("sllsb_labels", {"k": k}) for k in (100, 400)),
    *(
        (name, {})
        for name in ("blls_dense", "blls_many", "sllsb_dense", "sbls_control2d", "sbls_control3d", "wcp_flow")
    ),
]
STEPS = 10, 30


def on_device(value):
    if sp.issparse(value):
        return cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(value))
    return cupy.asarray(value) if isinstance(value, np.ndarray) else value


def timed(call):
    """The least seconds of three calls, and the result. A call before them compiles CuPy's kernels."""
    times, result = [], call()
    for _ in range(3):
        cupy.cuda.get_current_stream().synchronize()
        start = time.perf_counter()
        call()
        cupy.cuda.get_current_stream().synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def bandwidth(entries=2**26):
    """The bytes that a copy reads and writes in a second."""
    source = cupy.ones(entries)
    return 16 * entries / timed(source.copy)[0]


def per_step(run):
    """`run` takes a limit on the steps, and returns how many it took. The difference leaves out the set-up."""
    (short, few), (long, many) = (timed(lambda limit=limit: run(limit)) for limit in STEPS)
    return (long - short) / (many - few) if many > few else float("nan")


def cg_figures(A, b, most):
    """The milliseconds of our step and of CuPy's, and the share of the bandwidth that our two products use."""
    only_cg = dict(maxit=1, direct_subproblem_solve=False, stop_cg_relative=0.0)
    ours = per_step(lambda limit: gx.blls.solve(A, b, cg_maxit=limit, **only_cg).cg_iter)
    theirs = per_step(lambda limit: cupyx.scipy.sparse.linalg.lsmr(A, b, atol=0, btol=0, maxiter=limit)[2])
    return f"{1e3 * ours:10.3f}{1e3 * theirs:10.3f}{2 * (12 * A.data.size + 8 * sum(A.shape)) / ours / most:11.0%}"


def compare(name, size, most):
    here, solve = workloads.WORKLOADS[name](0, **size), getattr(gx, name.split("_")[0]).solve
    there = {key: on_device(value) for key, value in here.items()}
    (on_cpu, cpu), (on_gpu, gpu) = timed(lambda: solve(**here)), timed(lambda: solve(**there))
    difference = np.abs(cpu.x - gpu.x.get()).max() / np.abs(cpu.x).max()
    steps = cg_figures(there["A"], there["b"], most) if "b" in here and sp.issparse(here["A"]) else " " * 31
    verdict = "" if gpu.success else gpu.message
    print(f"{name:16}{size!s:16}{on_cpu:8.3f}{on_gpu:8.3f}{on_cpu / on_gpu:7.2f}{difference:12.0e}{steps}  {verdict}")


def main(cases=CASES, entries=2**26):
    most = bandwidth(entries)
    print(f"A copy on this GPU moves {most / 1e9:.0f} GB/s.")
    print(f"{'workload':32}  CPU, s  GPU, s  ratio  difference  step, ms  lsmr, ms  bandwidth")
    for name, size in cases:
        compare(name, size, most)


if __name__ == "__main__":
    main()
