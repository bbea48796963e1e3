import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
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
            assert np.asarray(value) == pytest.approx(getattr(expected, name), abs=1e-8, nan_ok=True), name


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


CUBE = np.moveaxis(B[:, :24].reshape(200, 4, 6), 0, -1)
SEEN = np.random.default_rng(1).random(CUBE.shape) > 0.2
FORMS = {
    "a cube": (CUBE, {"axis": -1, "w": TERMS["w"]}),
    "the middle axis": (CUBE.swapaxes(1, 2), {"axis": 1, "x_u": np.linspace(0.4, 1, 4)[:, None, None]}),
    "masked": (np.ma.masked_array(CUBE, ~SEEN), {"axis": 2}),
    "masked alone": (np.ma.masked_array(b, ~SEEN[0, 0]), {}),
    "NaN at weight 0": (np.where(SEEN, CUBE, np.nan), {"axis": -1, "w": SEEN * 2.0}),
    "terms for each": (
        CUBE,
        {"axis": -1, "sigma": 9 + CUBE[..., 0], "L": np.diff(np.eye(6), axis=0), "linear": CUBE[..., :6]},
    ),
}


@pytest.mark.parametrize("solver", REGIONS)
@pytest.mark.parametrize("rows", [200, 70])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_fit(solver, rows, form):
    given, arguments = FORMS[form]
    lazy = da.from_array(given, [90 if size == 200 else 3 for size in given.shape], asarray=False)
    result = getattr(gx.dask, solver)(da.from_array(A, (rows, 6)), lazy, x_l=0, **arguments)
    assert_same(result, getattr(gx, solver).solve(A, given, x_l=0, **arguments))


def test_a_stack_broadcasts():
    stack = A * np.arange(1, 7)[:, None, None]
    assert_same(gx.dask.blls(da.from_array(stack, (2, 50, 6)), CUBE, 0), gx.blls.solve(stack, CUBE, 0))
    assert_same(gx.dask.sllsb(stack, da.from_array(b, 50)), gx.sllsb.solve(stack, b))


def test_sparse_blocks_stay_sparse(monkeypatch):
    M = sp.random_array((3000, 2500), density=1e-3, rng=np.random.default_rng(0), format="csr")
    blocks, v = da.from_array(M, (700, 2000), asarray=False), np.cos(np.arange(3000))
    expected = gx.blls.solve(M, v, 0, sigma=1.0)
    monkeypatch.setattr(sp.csr_array, "toarray", lambda self: pytest.fail("it was made dense"))
    assert_same(gx.dask.blls(blocks, v, 0, sigma=1.0), expected)


def test_pandas_input_is_paired_by_its_labels():
    frame = pd.DataFrame(A)
    assert_same(gx.dask.blls(frame, pd.Series(b), 0), gx.blls.solve(A, b, 0))
    assert_same(
        gx.dask.sllsb(frame, pd.DataFrame(B), cohort=list("aabbcc")), gx.sllsb.solve(A, B, cohort=list("aabbcc"))
    )
    with pytest.raises(gx.InputError, match="differs"):
        gx.dask.blls(frame, pd.Series(b)[::-1])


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
    for rows in (60, 200):
        x = gx.dask.blls(da.from_array(A.astype(np.float32), (rows, 6)), b.astype(np.float32), 0.7).x.compute()
        assert x.dtype == np.float32 and 0.7 <= float(x.min()) < 0.7001


def test_bad_input_is_named():
    with pytest.raises(gx.InputError, match="did you mean"):
        gx.dask.blls(A, B, maxiter=1)
    with pytest.raises(gx.InputError, match="entries along axis 0"):
        gx.dask.blls(A, B[1:])
    with pytest.raises(gx.InputError, match=r"b\[3, 20\] is inf"):
        gx.dask.blls(A, da.from_array(np.where(B[3, 20] == B, np.inf, B), (-1, 7))).compute()
    with pytest.raises(gx.InputError, match=r"A\[0, 0\] is masked"):
        gx.dask.blls(da.ma.masked_equal(da.from_array(A, (60, 6)), A[0, 0]), b).compute()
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


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_workers_with_a_memory_limit_fit_what_is_larger_than_it(tmp_path):
    """The cube has 1 GB, and the sparse matrix would have 3 GB if it were dense."""
    spectra, shares = A[:, :3] ** 2, np.array([0.2, 0.0, 0.8])
    cube = da.ones((800, 800, 1), chunks=(100, 100, 1)) * (spectra @ shares)
    M = sp.eye_array(20_000, format="csr")
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "400MB", "silence_logs": 50}
    with (
        dask.config.set({"temporary-directory": str(tmp_path), "distributed.scheduler.allowed-failures": 0}),
        LocalCluster(**limits, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
    ):
        assert gx.dask.sllsb(spectra, cube, axis=-1).x.mean(axis=(0, 1)).compute() == pytest.approx(shares)
        tall = gx.dask.blls(da.from_array(M, (5000, -1), asarray=False), np.cos(np.arange(20_000)), 0)
        assert tall.x.compute() == pytest.approx(np.cos(np.arange(20_000)).clip(0))
