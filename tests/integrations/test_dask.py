import os

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

import galahad_xp as gx
from support.problems import fit

A, b = fit(o=200, n=6)
B = b[:, None] * np.linspace(-1, 1, 25) + np.random.default_rng(0).standard_normal((200, 25))
TERMS = {"sigma": 0.5, "x_s": np.ones(6), "w": np.linspace(0, 2, 200)}
REGIONS = {"blls": {"x_l": 0, "x_u": np.ones(6)}, "sllsb": {"cohort": [0, 0, 1, 1, 1, -1]}}


def assert_same(lazy, expected):
    result = lazy.compute()
    assert isinstance(lazy.x, da.Array) and result.success
    for name, value in vars(result).items():
        if value is not None:
            assert getattr(lazy, name).shape == np.shape(getattr(expected, name))
            assert np.asarray(value) == pytest.approx(getattr(expected, name), abs=1e-8), name


@pytest.mark.parametrize("solver", REGIONS)
@pytest.mark.parametrize(
    ("matrix", "columns"),
    [
        (A, da.from_array(B, (50, 7))),
        (sp.csr_array(A), da.from_array(B, (-1, 7))),
        (da.from_array(A, (60, 4)), da.from_array(b, 70)),
        (da.from_array(A, (4, 6)), B[:, :3]),
        (da.from_array(A, (60, 6)), da.from_array(B, (60, 7))),
    ],
    ids=["columns", "sparse", "rows", "short rows", "both"],
)
def test_chunks_give_the_answer_of_one_solve(solver, matrix, columns):
    lazy = getattr(gx.dask, solver)(matrix, columns, **REGIONS[solver], **TERMS)
    assert_same(lazy, getattr(gx, solver).solve(A, np.asarray(columns), **REGIONS[solver], **TERMS))


def test_nothing_runs_until_asked_and_then_once_a_chunk():
    starts, exact = [], gx.blls.solve(A, B, 0)
    lazy = gx.dask.blls(
        A, da.from_array(B, (-1, 10)), 0, x0=da.from_array(exact.x), callback=lambda row: starts.append(row.columns)
    )
    assert not starts and lazy.x.chunks == ((6,), (10, 10, 5))
    kept = lazy.persist()
    assert kept.success and kept.x.compute() == pytest.approx(exact.x) and sorted(starts) == [5, 10, 10]


def test_single_precision_stays():
    lazy = gx.dask.sllsb(da.from_array(A.astype(np.float32), (60, 6)), b.astype(np.float32))
    assert lazy.x.dtype == lazy.x.compute().dtype == np.float32


def test_bad_input_is_named():
    with pytest.raises(gx.InputError, match="did you mean"):
        gx.dask.blls(A, B, maxiter=1)
    with pytest.raises(gx.InputError, match="shapes"):
        gx.dask.blls(A, B[1:])
    with pytest.raises(gx.InputError, match=r"A\[130, 0\] is nan"):
        gx.dask.blls(da.from_array(np.where(np.arange(200)[:, None] == 130, np.nan, A), (60, 6)), b).compute()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_on_a_cluster_that_loses_a_worker_midway(tmp_path):
    def die_once(block, name, block_id=None):
        if block_id[0] + block_id[1] == 2 and not (tmp_path / name).exists():
            (tmp_path / name).touch()
            os._exit(1)
        return block

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with dask.config.set({"temporary-directory": str(tmp_path)}), LocalCluster(**settings) as cluster, Client(cluster):
        columns = da.from_array(B, (-1, 5)).map_blocks(die_once, "columns", meta=B)
        assert_same(gx.dask.sllsb(A, columns), gx.sllsb.solve(A, B))
        rows = da.from_array(A, (40, 6)).map_blocks(die_once, "rows", meta=A)
        assert_same(gx.dask.blls(rows, b, 0), gx.blls.solve(A, b, 0))
    assert (tmp_path / "columns").exists() and (tmp_path / "rows").exists()
