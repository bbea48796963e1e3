"""The kernel's threads, and what may interrupt them."""

import _thread
import multiprocessing
import os
import signal
import sys
import threading

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp import kernels
from galahad_xp.core.monitor import Monitor

pytestmark = pytest.mark.skipif(kernels.active_set is None, reason="the kernel is not built")
RNG = np.random.default_rng(0)
A, B = RNG.random((30, 21)), RNG.standard_normal((30, 600)) + 1
W = np.where(RNG.random(600) < 0.3, RNG.random((30, 600)), 1.0)


def solve():
    return gx.sllsb.solve(A, B, w=W, sigma=np.arange(600) % 2, cohort=np.arange(21) % 3 - 1)


def endless(**options):
    """Minutes of work, in a few megabytes."""
    rng = np.random.default_rng(0)
    M = rng.standard_normal((500, 480))
    return gx.blls.solve(M, np.tile(M.sum(axis=1)[:, None], 3000), 0, x0=0.0, **options)


def solve_inside():
    """Most of these start from the factor that they share."""
    return gx.sllsb.solve(A, A.mean(axis=1)[:, None] + 0.03 * (B - 1), w=W)


@pytest.mark.parametrize("solve", [solve, solve_inside])
def test_their_number_changes_no_bit(monkeypatch, solve):
    results = []
    for count in (1, 2, 7):
        monkeypatch.setattr(kernels, "threads", lambda count=count: count)
        results.append(solve())
    assert results[0].success and results[0].method == "kernel"
    for name in ("x", "r", "g", "z", "y", "obj"):
        assert len({getattr(result, name).tobytes() for result in results}) == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_they_survive_a_fork(monkeypatch):
    monkeypatch.setattr(kernels, "threads", lambda: 3)
    x = solve().x
    child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(not np.array_equal(solve().x, x)))
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_they_are_limited_as_those_of_blas_are(monkeypatch):
    import threadpoolctl

    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            assert kernels.threads() == limit
    monkeypatch.delitem(sys.modules, "threadpoolctl")
    for name in kernels._LIMITS:
        monkeypatch.delenv(name, raising=False)
    assert kernels.threads() == 16
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert kernels.threads() == 4
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "3")
    assert kernels.threads() == 3


def test_ctrl_c_ends_a_long_batch_from_another_thread(monkeypatch, request):
    """That thread can run only because the kernel has let go of the GIL."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts without it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    polls, polled = [], threading.Event()
    monkeypatch.setattr(Monitor, "reach", lambda self, begun: polls.append(begun) or polled.set())
    threading.Thread(target=lambda: polled.wait(60) and _thread.interrupt_main()).start()
    with pytest.raises(KeyboardInterrupt):
        endless()
    assert polls[-1] < 3000


def test_a_time_limit_keeps_what_is_solved_and_the_bar_shows_it(monkeypatch, capsys):
    reach = Monitor.reach

    def until_ten(self, begun):
        reach(self, begun)
        monkeypatch.setattr(type(self.ledger), "clock", 2.0 * (begun >= 10))

    monkeypatch.setattr(Monitor, "reach", until_ten)
    monkeypatch.setattr("galahad_xp.core.timing.Ledger.clock", 0.0)
    result = endless(clock_time_limit=1, progress=True)
    assert set(result.status) == {gx.Status.SUCCESS, gx.Status.TIME_LIMIT} and result.x.min() >= 0
    assert result.x[:, result.status == 0] == pytest.approx(1) and "/3000" in capsys.readouterr().err
