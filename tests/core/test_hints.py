"""Errors that help, and options that count because they were given."""

import dataclasses
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

import galahad_xp as gx
from galahad_xp.core.hints import ARGUMENTS
from support.problems import fit, saddle

A, b = fit(o=30, n=5)


@pytest.mark.parametrize(
    ("package", "typed", "said"),
    [
        ("blls", "bounds", "'x_l' and 'x_u'"),
        ("sllsb", "lb", "'x_l'"),
        ("blls", "weights", "'w'"),
        ("blls", "alpha", "'sigma'"),
        ("blls", "tol", "'stop_d'"),
        ("sllsb", "tol", "'stop_abs_d'"),
        ("wcp", "verbose", "'print_level'"),
        ("wcp", "A_eq", "'c_l' and 'c_u'.*two bounds are equal"),
        ("sllsb", "A_eq", "'cohort'"),
        ("blls", "A_eq", "use sllsb.solve"),
        ("blls", "sigam", "'sigma'"),
        ("blls", "print_levle", "'print_level'"),
        ("sllsb", "colour", r"'colour' for SLLSB\.$"),
        ("wcp", "alpha", r"'alpha' for WCP\.$"),
    ],
)
def test_another_librarys_word_is_translated_and_nothing_far_is_offered(package, typed, said):
    with pytest.raises(gx.InputError, match=said):
        getattr(gx, package).solve(A, b, **{typed: 1})


@pytest.mark.parametrize("package", ARGUMENTS)
def test_the_hints_know_every_argument(package):
    named = inspect.signature(getattr(gx, package.lower()).solve).parameters
    assert set(ARGUMENTS[package].split()) == named.keys() - {"A", "b", "H", "options"}


def test_scipys_pair_of_bounds_is_not_misread_in_silence():
    with pytest.warns(UserWarning, match="two lower bounds"):
        assert gx.blls.solve(np.eye(2), [-1, -1], (0, 1)).x.tolist() == [0, 1]
    assert gx.blls.solve(np.eye(2), [-1, -1], [0, 1]).success


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", None, "a", "b"],
        np.array([2**60 + 1, 2**60, -1, 2**60, 2**60 + 1]),
        [2.5, 0.5, np.nan, 0.5, 2.5],
        pd.Series(["y", "x", None, "x", "y"], dtype="category"),
        pd.Series([20, 10, None, 10, 20], dtype="Int64"),
    ],
    ids=["strings", "identifiers", "floats", "categories", "nullable"],
)
def test_cohorts_may_be_labels_of_any_kind(labels):
    expected = gx.sllsb.solve(A, b, cohort=[1, 0, -1, 0, 1], total=[2, 3])
    for total in ([2, 3], {labels[0]: 3, labels[1]: 2}):
        result = gx.sllsb.solve(A, b, cohort=labels, total=total)
        assert np.r_[result.x, result.y] == pytest.approx(np.r_[expected.x, expected.y])


def test_faulty_labels_are_named():
    with pytest.raises(gx.InputError, match="one kind"):
        gx.sllsb.solve(A, b, cohort=[1, "a", 1, 1, 1])
    with pytest.raises(gx.InputError, match="no entry for cohort 'b'"):
        gx.sllsb.solve(A, b, cohort=list("aabbb"), total={"a": 1})


def test_xarrays_labels_must_agree():
    xarray = pytest.importorskip("xarray")
    matrix, vector = (xarray.DataArray(V, {"band": np.arange(30)}, ("band", "part")[: V.ndim]) for V in (A, b))
    assert gx.blls.solve(matrix, vector).success
    with pytest.raises(gx.InputError, match=r"b\.band differs from A\.band"):
        gx.blls.solve(matrix, vector[::-1])


def test_jax_is_told_that_it_cannot_trace():
    jax = pytest.importorskip("jax")
    for transform, given in ((jax.jit, b), (jax.grad, b), (jax.vmap, b[None])):
        with pytest.raises(gx.InputError, match="cannot trace"):
            transform(lambda v: gx.blls.solve(A, v).x[0])(given)


def test_an_option_at_its_default_selects_its_method_however_it_travels(tmp_path):
    control = gx.sllsb.Control(arc=1)
    control.to_specfile(tmp_path / "arc.spc")
    for given in (control, pickle.loads(pickle.dumps(control)), gx.sllsb.Control.from_specfile(tmp_path / "arc.spc")):
        assert gx.sllsb.solve(A, b, control=given, maxit=99).method == "interior"
    assert gx.blls.solve(A, b, 0, control=gx.blls.Control(advance=True)).method == "projected_gradient"


def test_but_it_rules_nothing_out():
    assert gx.sllsb.solve(A, b, control=gx.sllsb.Control(arc=1, method="active_set")).success
    assert gx.sllsb.solve(aslinearoperator(A), b, control=gx.sllsb.Control(arc=1)).success
    for copy in (dataclasses.replace(gx.sllsb.Control(), maxit=99), gx.sllsb.Control(**vars(gx.sllsb.Control()))):
        assert "interior" not in gx.sllsb.solve(A, b, control=copy).method


def test_a_specfile_is_read_as_galahad_reads_it(tmp_path):
    path = tmp_path / "run.spc"
    path.write_text("BEGIN BLLS\nmaximum-number-of-iterations -1\npreconditioner 3\nmethod PROJECTED_GRADIENT\nEND")
    control = gx.blls.Control.from_specfile(path)
    assert (control.maxit, control.preconditioner, control.method) == (2**31 - 2, 2, "projected_gradient")
    path.write_text("BEGIN SBLS\nminimum-diagonal 1.0D-6\nEND\nBEGIN SLS\nordering 1\nEND")
    with pytest.warns(UserWarning, match="block SLS has no effect"):
        control = gx.sbls.Control.from_specfile(path)
    assert gx.sbls.factorize(*saddle()[:2], control=control).preconditioner == 2
    assert gx.sbls.factorize(*saddle()[:2], control=gx.sbls.Control(min_diagonal=1e-6)).preconditioner == 3


def test_the_phases_of_a_dense_fit_are_timed():
    time = gx.sllsb.solve(A, b, method="interior").time
    assert min(time.clock_preprocess, time.clock_factorize, time.clock_solve) > 0
