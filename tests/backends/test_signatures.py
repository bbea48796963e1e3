"""Every call that reaches the stand-in, from the adapters or from the algorithms, fits the real packages."""

import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from galahad_xp import __main__ as command
from support.cuda.arrays import CALLS
from support.problems import fit, polytope, saddle

PACKAGES = os.environ.get("CUDA_PACKAGES")
pytestmark = pytest.mark.skipif(not PACKAGES, reason="CuPy's wheel is not installed; `ci/test --all` installs it")


def with_real_packages(*arguments, given=""):
    environment = os.environ | {"PYTHONPATH": PACKAGES}
    return subprocess.run([sys.executable, *arguments], input=given, env=environment, capture_output=True, text=True)


def misfits(calls):
    run = with_real_packages("-P", Path(__file__).parents[1] / "support/cuda/bind.py", given=json.dumps(calls))
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


def test_every_call_fits(cudss, monkeypatch, capsys):
    command.main()
    monkeypatch.syspath_prepend(benchmarks := Path(__file__).parents[2] / "benchmarks")
    runpy.run_path(benchmarks / "gpu.py")["main"]([("blls_sparse", {"n": 200})], entries=1000)
    assert capsys.readouterr().out.splitlines()[-1].rstrip().endswith("%")
    (A, b), (H, B, _, rhs) = fit(o=200, n=60), saddle(0, 110, 70, sparse=True)
    cudss.blls(A.astype(np.float32), np.outer(b, np.arange(40)).astype(np.float32), 0, exact_arc_search=True)
    cudss.sllsb(A, np.outer(b, np.arange(40)), cohort=np.arange(60) % 3)
    cudss.sbls(H, B, None, rhs, preconditioner=-2)
    cudss.factorize(H.toarray(), B.toarray()).as_operator()
    cudss.wcp(**polytope() | {"x_u": np.inf})
    cudss.wcp(**polytope(), axes=True)
    named = {name for name, *_ in CALLS}
    assert {"cupyx.scipy.sparse.linalg.splu", "nvmath.sparse.advanced.DirectSolver.solve", "cupy.linalg.qr"} <= named
    assert misfits(list(CALLS)) == []


def test_a_wrong_call_would_be_caught():
    wrong = [("cupyx.scipy.sparse.linalg.minres", 2, ["rtol"]), ("cupy.errstate", 0, []), ("cupy.sum", 1, ["where"])]
    assert len(misfits(wrong)) == 3


def test_with_cupy_and_no_driver_the_self_check_passes_on_the_host():
    run = with_real_packages("-W", "error", "-m", "galahad_xp")
    assert run.returncode == 0 and not run.stderr
    assert "needs an NVIDIA GPU" in run.stdout or "cupy: factorizes" in run.stdout


@pytest.mark.skipif(not shutil.which("nvcc"), reason="CUDA's compiler is not installed")
def test_the_fused_kernels_compile(cudss, tmp_path):
    from galahad_xp.backends import fused

    kernels = [value for value in vars(fused).values() if hasattr(value, "operation")]
    source = "\n".join(
        f"__global__ void {k.name}({k.in_params}, double* out) {{ {k.out_params}; {k.operation}; *out = result; }}"
        for k in kernels
    )
    (tmp_path / "fused.cu").write_text("typedef double float64;\n" + source)
    run = subprocess.run(["nvcc", "--ptx", "fused.cu"], cwd=tmp_path, capture_output=True, text=True)
    assert kernels and run.returncode == 0, run.stderr
