"""Input that could be taken for something else is matched or refused."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint

import galahad_xp as gx
from galahad_xp.estimators import BoundedRegression

RNG = np.random.default_rng(0)
A, TRUTH = RNG.random((5, 3)), RNG.random((5, 5, 3))


@pytest.mark.parametrize("constraint", [LinearConstraint(np.ones((1, 3)), 1, 1), NonlinearConstraint(sum, 1, 1)])
def test_a_constraint_is_not_taken_for_bounds(constraint):
    for call in (
        lambda: gx.blls.solve(A, A[:, 0], constraint),
        lambda: gx.sllsb.solve(A, A[:, 0], x_u=constraint),
        lambda: gx.wcp.solve(A, x_l=constraint),
        lambda: BoundedRegression(constraint).fit(A, A[:, 0]),
    ):
        with pytest.raises(gx.InputError, match="Constraint, which does not bound x"):
            call()


def test_named_dimensions_are_matched_or_refused():
    named = pytest.importorskip("xarray", reason="`ci/test --all` installs xarray").DataArray
    library, cube = named(A, dims=("band", "material")), named(TRUTH @ A.T, dims=("y", "x", "band"))
    assert gx.blls.solve(library, cube).x == pytest.approx(TRUTH)
    assert gx.blls.solve(A, cube.transpose("y", "band", "x"), axis="band").x == pytest.approx(TRUTH.transpose(0, 2, 1))
    assert gx.blls.solve(library, cube, w=cube, x0=named(TRUTH, dims=("y", "x", "material"))).success
    for message, arguments in {
        "axis is b's 'y'": {"axis": 0},
        "has the dimensions": {"axis": "time"},
        "not among b's": {"b": cube.rename(band="wavelength")},
        "has 'material' along its rows": {"A": named(np.eye(5), dims=("material", "band"))},
        "w has the dimensions": {"w": cube.transpose("x", "y", "band")},
        r"w has the dimensions \('y',\)": {"w": named(np.ones(5), dims="y")},
        "sigma has the dimensions": {"sigma": named(np.ones((5, 5)), dims=("x", "y"))},
        "A has the dimensions": {"A": named(np.ones((5, 5, 5, 3)), dims=("x", "y", "band", "material"))},
    }.items():
        with pytest.raises(gx.InputError, match=message):
            gx.blls.solve(**{"A": library, "b": cube} | arguments)


def test_shapes_are_compared_before_anything_is_converted():
    with pytest.raises(gx.InputError, match="b must have 1000000000000000 entries"):
        gx.blls.solve(sp.coo_array(([1.0], ([0], [0])), shape=(10**15, 3)), np.ones(3))


def test_running_out_of_memory_is_our_own_error():
    with pytest.raises(gx.FactorizationError, match="does not fit in memory") as caught:
        gx.blls.solve(sp.coo_array(([1.0], ([0], [0])), shape=(3, 10**15)), np.ones(3))
    assert caught.value.status == gx.Status.OUT_OF_MEMORY and isinstance(caught.value, MemoryError)


@pytest.mark.parametrize("text", ["run\n maximum-number-of-iterations 1\n!", "a\rb", "\udc80", "a\0"])
def test_text_that_a_specfile_cannot_hold_is_refused(text, tmp_path):
    with pytest.raises(gx.InputError, match="cannot hold"):
        gx.blls.Control(prefix=text).to_specfile(tmp_path / "a.spc")
    assert not (tmp_path / "a.spc").exists()


def test_a_total_that_is_just_missed_shows_its_digits():
    with pytest.raises(gx.InputError, match=r"sums to 0\.99999"):
        gx.sllsb.solve(np.eye(3), [1, 0, 0], x_u=0.3333333)
