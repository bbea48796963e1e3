"""The CPU against the GPU, for a machine that has one. Each time includes moving the problem there and back."""

import timeit

import numpy as np

import galahad_xp as gx
import workloads

CASES = [
    *(("blls_sparse", {"n": n}) for n in (5_000, 50_000, 500_000)),
    *(("blls_deblur", {"k": k}) for k in (64, 256, 1024)),
    *(("sllsb_labels", {"k": k}) for k in (100, 400)),
    *(
        (name, {})
        for name in ("blls_dense", "blls_many", "sllsb_dense", "sbls_control2d", "sbls_control3d", "wcp_flow")
    ),
]


def compare(name, size):
    p, solve = workloads.WORKLOADS[name](0, **size), getattr(gx, name.split("_")[0]).solve
    cpu, gpu = (solve(**p, backend=backend) for backend in ("numpy", "cupy"))  # this also compiles CuPy's kernels
    times = [
        min(timeit.repeat(lambda b=backend: solve(**p, backend=b), number=1, repeat=3)) for backend in ("numpy", "cupy")
    ]
    difference = np.abs(cpu.x - gpu.x).max() / np.abs(cpu.x).max()
    print(
        f"{name:16}{size!s:16}{times[0]:9.3f}{times[1]:9.3f}{times[0] / times[1]:8.2f}{difference:12.0e}  {gpu.message}"
    )


if __name__ == "__main__":
    print(f"{'workload':32}{'CPU, s':>9}{'GPU, s':>9}{'ratio':>8}{'difference':>12}")
    for case in CASES:
        compare(*case)
