"""Our kernels on CuPy: beside the CPU's, with their threads in several orders, and when they fail."""

import contextlib
import os
import sys

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp import __main__ as command
from galahad_xp.backends.detect import HOST, named
from support import forms
from support.backends import Host, hostcuda
from support.conditions import assert_blls_optimal
from support.problems import fit
from support.steps import Steps


def in_each_order(run):
    """The same bits must come of each. A real GPU chooses the order itself."""
    host = sys.modules.get("support.hostcuda")
    answers = []
    for order in map(host.kernels.in_order, host.kernels.ORDERS) if host else [contextlib.nullcontext()] * 3:
        with order:
            answers.append(run())
    return answers


@pytest.fixture
def loader(cudss, monkeypatch):
    """It has forgotten every kernel, and will again."""
    from galahad_xp.backends import cupy_kernels

    monkeypatch.setattr(cupy_kernels, "_loaded", {})
    monkeypatch.setattr(cupy_kernels, "FAULTS", {})
    return cupy_kernels


@pytest.mark.parametrize("seed", range(30))
def test_the_active_set_agrees_with_the_hosts(cudss, seed):
    solver, form, arguments, problems = forms.combination(seed, 45 if seed % 3 else 12)
    arguments["method"], form = "auto", "dense" if form == "operator" else form
    expected = forms.solve(Host(), solver, form, arguments)
    first, *others = in_each_order(lambda: forms.solve(cudss, solver, form, arguments))
    forms.assert_each_optimal(first, form, arguments["axis"], problems)
    assert all(np.array_equal(first.x, other.x) for other in others)
    assert np.array_equal(first.status, expected.status)
    assert first.method == "kernel" or expected.method != "kernel"


@pytest.mark.parametrize("shape", [(70, 40), (20, 300)], ids=["tall", "wide"])
def test_a_team_takes_one_problem_after_another_in_several_launches(cudss, loader, shape, monkeypatch):
    monkeypatch.setattr(loader, "_TEAMS", 2)
    monkeypatch.setattr(loader, "_LAUNCH", 4)
    rng = np.random.default_rng(0)
    A, B = rng.random(shape), rng.random((shape[0], 7))
    for solver in ("blls", "sllsb"):
        for result in in_each_order(lambda solver=solver: getattr(cudss, solver)(A, B, x_l=0)):
            assert result.method == "kernel" and result.x == pytest.approx(getattr(gx, solver).solve(A, B, x_l=0).x)


@pytest.mark.parametrize("seed", range(20))
def test_the_fused_steps_are_those_of_the_hosts_twin(cudss, seed):
    sizes = 3, 37, 700
    problem = Steps.random(named("cupy"), seed, sizes)
    first, *others = in_each_order(lambda: Steps(problem, fused=True).after(6))
    assert all(np.array_equal(first, other) for other in others)
    twin = Steps(Steps.random(HOST, seed, sizes), fused=False).after(6)
    assert np.linalg.norm(first - twin) < (1e-3 if problem.region.cohorts else 1e-7) * (1 + np.linalg.norm(twin))


def test_a_missing_barrier_would_show(cudss, loader, monkeypatch):
    hostcuda()
    source = loader.source(loader.DESCENT).replace("void barrier() { __syncwarp(); }", "void barrier() {}")
    monkeypatch.setattr(loader, "source", lambda header: source)
    problem = Steps.random(named("cupy"), 1, (37,))
    first, *others = in_each_order(lambda: Steps(problem, fused=True).after(3))
    assert not any(np.array_equal(first, other, equal_nan=True) for other in others)


@pytest.mark.parametrize("failure", ["compile", "launch"])
def test_a_kernel_that_fails_gives_way_and_the_self_check_says_so(cudss, loader, failure, monkeypatch, capsys):
    import cupy

    def launch(*arguments):
        raise cupy.cuda.runtime.CUDARuntimeError(701)

    if failure == "compile":
        monkeypatch.setattr(loader, "source", lambda header: "#error a compiler that is too old")
    else:
        monkeypatch.setattr(
            cupy, "RawModule", lambda **given: type("Module", (), {"get_function": lambda *_: launch})()
        )
    for (A, b), method in ((fit(), "kernel"), (fit(o=3000, n=1200, sparse=True), "quasi_newton")):
        result = cudss.blls(A, b, 0)
        assert result.method == method if method != "kernel" else "kernel" not in result.method
        assert_blls_optimal(result, A, b, 0)
    assert len(loader.FAULTS) == 2 and not any(command._check_kernels(named("cupy")))
    assert capsys.readouterr().out.count("BROKEN") == 2


def test_the_self_check_passes(cudss):
    assert command._check_kernels(named("cupy")) == [True, True]


@pytest.mark.parametrize("name", ["solve", "descend", "clip", "quotient", "moved"])
def test_nvrtc_compiles_each_kernel_for_a_real_gpu(cudss, name):
    import cupy

    backend, ones = named("cupy"), cudss.put(np.ones(2))
    backend.moved(ones, backend.quotient(1.0, ones), backend.clip(ones, 0.0, 1.0))
    assert backend.active_set and backend.stepper
    found = [given for kernel, given in hostcuda().kernels.SOURCES.items() if kernel.startswith(f"galahad_xp_{name}")]
    source, options = found[0]
    options = cupy._core.core.add_cupy_include_dirs(
        (*options, f"-I{os.environ['CUDA_PACKAGES']}/nvidia/cuda_runtime/include")
    )
    assert cupy.cuda.compiler.compile_using_nvrtc(source, options, arch="80")[0].startswith(b"\x7fELF")
