"""Limits, callbacks, the log and the history, for the three iterative solvers."""

import pickle
import sys
import time

import numpy as np
import pytest

import galahad_xp as gx
from support.problems import fit, peaks, polytope

A, B = peaks(o=60, n=30)
CALLS = {
    "blls": {"A": A, "b": B, "x_l": 0, "x_u": 9},
    "sllsb": {"A": A, "b": B / 3, "method": "interior"},
    "wcp": polytope(),
}


@pytest.fixture(params=CALLS)
def solve(request, on):
    return lambda **options: getattr(on, request.param)(**CALLS[request.param], **options)


@pytest.mark.parametrize(
    ("limit", "status"), [({"maxit": 2}, -18), ({"cpu_time_limit": 0}, -19), ({"clock_time_limit": 0}, -19)], ids=str
)
def test_a_limit_returns_a_point_and_says_so(solve, limit, status):
    result = solve(**limit)
    assert (result.status, result.success, result.iter) == (status, False, limit.get("maxit", 0))
    assert np.isfinite(result.x).all() and "limit" in result.message


@pytest.mark.parametrize("method", ["auto", "projected_gradient", "active_set", "interior"])
def test_the_point_at_a_limit_is_feasible_and_no_worse_than_the_start(on, method):
    for maxit in (1, 3):
        bounded, mixed = (
            on.blls(A, B, 0, 0.3, method=method, maxit=maxit),
            on.sllsb(A, B / 3, method=method, maxit=maxit),
        )
        assert 0 <= bounded.x.min() <= bounded.x.max() <= 0.3 and bounded.obj <= bounded.history[0].obj * (1 + 1e-12)
        assert (
            mixed.x.min() >= 0 and mixed.x.sum() == pytest.approx(1) and mixed.obj <= mixed.history[0].obj * (1 + 1e-12)
        )


def test_a_time_limit_holds_inside_cgls(monkeypatch):
    products, matrix = [], np.diag(np.logspace(0, -4, 300)) + np.eye(300, k=1) / 1e3
    operator = type(
        "Slow",
        (),
        {
            "shape": (300, 300),
            "matvec": lambda _, v: products.append(1) or matrix @ v,
            "rmatvec": lambda _, v: v @ matrix,
        },
    )
    monkeypatch.setattr(time, "perf_counter", lambda: len(products))  # a product takes a second
    result = gx.blls.solve(operator(), np.ones(300), preconditioner=0, clock_time_limit=25)
    assert result.status == gx.Status.TIME_LIMIT and result.iter == 1 and len(products) < 30


def test_the_callback_sees_the_history_and_can_stop(solve, on):
    rows = []
    result = solve(callback=lambda row: rows.append(row) or row.iter == 2)
    assert result.status == gx.Status.STOPPED_BY_CALLBACK and result.iter == 2
    assert [{**row, "x": None} for row in rows] == [{**row, "x": None} for row in result.history]
    assert on.get(rows[-1].x).shape == result.x.shape


def test_a_callback_cannot_spoil_the_iterate(solve):
    def vandal(row):
        row.x[...] = 1e9

    assert np.array_equal(solve(callback=vandal).x, solve().x)


@pytest.mark.parametrize("exception", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_leaves_nothing_broken(solve, exception):
    def interrupt(row):
        if row.iter == 2:
            raise exception

    before, settings = solve(), np.geterr()
    with pytest.raises(exception):
        solve(callback=interrupt, progress=True)
    assert np.array_equal(solve().x, before.x) and np.geterr() == settings


@pytest.mark.parametrize(
    ("call", "columns"),
    [
        (
            lambda **options: gx.blls.solve(A, B, 0, method="projected_gradient", **options),
            "obj dual step cg free change",
        ),
        (lambda **options: gx.sllsb.solve(**CALLS["sllsb"], **options), "obj primal dual slackness step mu backtracks"),
        (
            lambda **options: gx.wcp.solve(**CALLS["wcp"], **options),
            "obj primal dual slackness step mu perturbation backtracks",
        ),
    ],
    ids=list(CALLS),
)
def test_the_log_has_the_columns_of_the_specification(call, columns, capsys):
    result = call(print_level=1)
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["iter", "method", *columns.split(), "time"] in lines
    assert sum(line[0].isdigit() for line in lines) == len(result.history)
    call(print_level=2)
    assert len(capsys.readouterr().out.splitlines()) > len(lines)


def test_the_window_and_the_prefix(capsys):
    gx.sllsb.solve(**CALLS["sllsb"], print_level=1, start_print=2, stop_print=6, print_gap=2, prefix='"| "')
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines] == ["iter", "2", "4", "6", "Solved."]
    assert all(line.startswith("| ") for line in lines)


def test_the_progress_bar_counts_iterations_or_columns(capsys, monkeypatch):
    gx.blls.solve(A, B, 0, progress=True)
    assert "obj=" in capsys.readouterr().err
    gx.blls.solve(fit()[0], np.eye(30), 0, progress=True)
    assert "30/30" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"\.\[progress\]"):
        gx.blls.solve(A, B, progress=True)


def test_results_read_well_and_pickle(solve):
    result = solve()
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and copy.history == result.history and np.array_equal(copy.x, result.x)
    assert "0 (SUCCESS)" in repr(result) and len(repr(result).splitlines()) < 10
    assert 0 < result.time.clock_factorize <= float(result.time)


def test_errors_pickle_with_their_status():
    error = pickle.loads(pickle.dumps(gx.InputError("crossed", gx.Status.INCONSISTENT_BOUNDS)))
    assert (str(error), error.status) == ("crossed", -4)
