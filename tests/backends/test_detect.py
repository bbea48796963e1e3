"""Which back end a call runs on, and where its answers go."""

import ctypes
import subprocess
import sys
import types

import array_api_strict
import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp import __main__ as command
from galahad_xp.backends import memory
from galahad_xp.backends.array_api import to_numpy
from support.backends import Strict, has_gpu
from support.problems import fit


def test_host_arguments_follow_the_others_to_their_device(on):
    A, b = fit(sparse=True)
    result = gx.blls.solve(A, on.put(b), np.zeros(12), [1] * 12)
    assert on.get(result.x) == pytest.approx(gx.blls.solve(A, b, 0, 1).x)


def test_two_devices_are_refused(gpu):
    A, b = fit()
    with pytest.raises(gx.InputError, match="A and b belong to different"):
        gx.blls.solve(gpu.put(A), Strict().put(b))


def test_host_input_can_visit_cupy(gpu, traffic, monkeypatch):
    A, b = fit(sparse=True)
    expected = gx.blls.solve(A, b, 0).x
    assert not traffic
    assert gx.blls.solve(A, b, 0, backend="cupy").x == pytest.approx(expected) and traffic["upload"]
    traffic.clear()
    monkeypatch.setenv("GALAHAD_XP_BACKEND", "cupy")
    assert gx.blls.solve(A, b, 0).x == pytest.approx(expected) and traffic["upload"]


def test_device_input_can_visit_the_host(on):
    A, b = fit(sparse=True)
    assert on.blls(A, b, 0, backend="numpy").x == pytest.approx(gx.blls.solve(A, b, 0).x)


@pytest.mark.parametrize("name", ["no_float64", "no_x64"])
def test_a_device_without_doubles_has_the_work_done_on_the_host(name):
    device, (A, b) = array_api_strict.Device(name), (array.astype(np.float32) for array in fit())
    result = gx.blls.solve(array_api_strict.asarray(A, device=device), array_api_strict.asarray(b, device=device), 0)
    assert result.x.device == result.x_stat.device == device and result.obj == gx.blls.solve(A, b, 0).obj


def test_memory_that_is_not_the_hosts_is_asked_to_move_there():
    class Elsewhere:
        """As dpnp's arrays behave."""

        def __array_namespace__(self, **keywords):
            return array_api_strict

        def __dlpack__(self, *, dl_device=None, **keywords):
            if dl_device != (1, 0):
                raise RuntimeError("unsupported device")
            return np.arange(3.0).__dlpack__(**keywords)

    assert to_numpy(Elsewhere()).tolist() == [0, 1, 2]


def test_jax_on_the_host_leaves_the_work_to_numpy():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):  # it would compile each step for each shape
        result = gx.blls.solve(*map(jax.numpy.asarray, fit()), 0)
        assert (
            isinstance(result.x, jax.Array)
            and result.x.dtype == np.float64
            and result.method == gx.blls.solve(*fit(), 0).method
        )
    assert gx.blls.solve(jax.numpy.eye(2, dtype="bfloat16"), jax.numpy.ones(2, "bfloat16")).x.tolist() == [1, 1]


@pytest.mark.skipif(has_gpu(), reason="there is a GPU")
def test_asking_for_a_missing_back_end_says_what_to_do():
    with pytest.raises(gx.InputError, match=r"\.\[cuda12\]|needs an NVIDIA GPU"):
        gx.blls.solve(*fit(), backend="cupy")
    with pytest.raises(gx.InputError, match="'numpy' or 'cupy'"):
        gx.blls.solve(*fit(), backend="cuda")


def test_importing_is_silent_and_loads_no_extra():
    heavy = {"cupy", "torch", "sklearn", "dask", "matplotlib", "pandas", "tqdm", "highspy", "scipy.optimize"}
    script = f"import sys, galahad_xp; sys.exit(sorted({heavy} & sys.modules.keys()) or 0)"
    run = subprocess.run([sys.executable, "-W", "error", "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_the_self_check_passes_on_every_back_end(gpu, capsys):
    assert command.main() == 0
    assert ("not used: cuDSS failed" in capsys.readouterr().out) != gpu.with_cudss


def test_the_self_check_fails_on_a_wrong_answer(monkeypatch, capsys):
    solve = gx.wcp.solve
    monkeypatch.setattr(gx.wcp, "solve", lambda A, *bounds, **options: solve(A, -1, 1, 0, 3, **options))
    assert command.main() == 1 and "WRONG" in capsys.readouterr().out


def test_a_sparse_vector_on_the_device(gpu):
    A, b = fit()
    assert gpu.blls(A, sp.csr_array(b[:, None]), 0).x[:, 0] == pytest.approx(gx.blls.solve(A, b, 0).x)


@pytest.mark.parametrize("error", [TypeError, AttributeError, KeyError])
def test_a_release_of_rslab_that_changes_a_name_gives_way(error, monkeypatch):
    def renamed(*arguments, **keywords):
        raise error("nd_fm_passes")

    monkeypatch.setattr(pytest.importorskip("rslab"), "analyze", renamed)
    line = sp.diags_array([-1.0, 2.1, -1], offsets=[-1, 0, 1], shape=(16, 16))
    H, A = sp.kronsum(sp.kronsum(line, line), line), sp.eye_array(5, 16**3)
    result = gx.sbls.solve(H, A, rhs=np.ones(16**3 + 5))
    assert result.success and result.linear_solver != "rslab"


def test_the_memory_of_pytorchs_gpu_is_its_own(monkeypatch):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed; `ci/test --all` installs it")
    from galahad_xp.backends.torch import TorchBackend

    for name, value in {"mem_get_info": (6000, 9000), "memory_reserved": 700, "memory_allocated": 300}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    backend = TorchBackend(torch.device("cuda:0"))
    assert backend.memory() == 3200 and backend.machine.workspace == 100


def test_windows_is_asked_for_its_memory(monkeypatch):
    def status(words):
        words[1] = 3 * 10**9
        return words[0] == ctypes.sizeof(words) == 64

    system = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=status))
    monkeypatch.setattr(ctypes, "windll", system, raising=False)
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform="win32"))
    assert memory.allowance() == 1.5e9
