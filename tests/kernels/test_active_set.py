"""The kernel by itself, in each build: beside its portable twin, and on any shape, stride and value.

`ci/kernels` runs this file under the address and undefined-behaviour sanitizers.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from galahad_xp import kernels
from galahad_xp.backends.detect import HOST
from galahad_xp.lsq import judge
from galahad_xp.lsq.methods.kernel import settings
from support import forms
from support.backends import Host

BUILDS = {name: kernels.ActiveSet(build) for name, build in kernels.builds().items()}
pytestmark = pytest.mark.parametrize("build", BUILDS)
seeds = st.integers(0, 2**32 - 1)
ODD = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e308, -1e308, 5e-324, 1e150, 1e-150, 1e19, 1e129, 1e-129]


def solved_by(kernel, solve):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(HOST, "active_set", kernel)
        return solve()


@given(seeds, st.sampled_from([6, 12, 30]))
def test_every_form_agrees_with_the_portable_methods(build, seed, largest):
    solver, form, arguments, problems = forms.combination(seed, largest)
    arguments["method"], form = "auto", "dense" if form == "operator" else form
    ours, twin = (
        solved_by(kernel, lambda: forms.solve(Host(), solver, form, arguments)) for kernel in (BUILDS[build], None)
    )
    forms.assert_each_optimal(ours, form, arguments["axis"], problems)
    is_solved = np.asarray(ours.status) == 0
    assert np.array_equal(ours.status, twin.status)
    assert np.asarray(ours.obj)[is_solved] == pytest.approx(np.asarray(twin.obj)[is_solved], rel=1e-6, abs=1e-7)
    assert ours.method == "kernel" or not is_solved.all() or not all(p["A"].any() for p in problems)


def scattered(rng, array):
    """The same values, with any order of the axes, gaps between the entries, and strides of either sign."""
    order, steps = rng.permutation(array.ndim), rng.choice([1, 1, 2, 3, -1, -2], array.ndim)
    room = np.full(
        [array.shape[axis] * abs(steps[axis]) for axis in order], np.nan if array.dtype == float else -9, array.dtype
    )
    view = room.transpose(np.argsort(order))[tuple(slice(None, None, step) for step in steps)]
    view[...] = array
    return view


def batch(rng, spoil):
    """The arguments of `many`, each passed through `spoil`."""
    o, n, count, cohorts = (
        rng.integers(1, 40),
        rng.choice([1, 2, 3, 5, 8, 13, 33, 260]),
        rng.choice([1, 2, 3, 5, 17]),
        rng.integers(3),
    )
    form = rng.choice([kernels.SQUARES] * 3 + [kernels.TRUSTED_GRAM, kernels.UNCHECKED_GRAM])
    A = rng.standard_normal((*[count] * rng.integers(2), o, n)) * (rng.random((o, n)) < rng.choice([0.1, 1]))
    gram = A.T @ A if A.ndim == 2 and not form and rng.random() < 0.4 else None
    A, o = (A.mT @ A, n) if form else (A, o)

    def term(size, low, high, chance=0.4):
        return spoil(rng.uniform(low, high, (size, rng.choice([1, count])))) if rng.random() < chance else None

    w = None if form or gram is not None else term(o, 0, 2)
    labels = scattered(rng, rng.permutation(n) % (cohorts + 1) - 1) if rng.random() < 0.5 and n > cohorts else None
    terms = w, term(1, 0, 1), term(n, -1, 1), term(n, 0, 1), term(n, -1, 0, 0.9), term(n, 1, 2), labels, 1.0
    terms += term(n, -1, 1), gram if gram is None else spoil(gram)
    cohorts = cohorts if labels is not None else min(cohorts, 1)
    return spoil(A), spoil(rng.standard_normal((o, count))), terms, int(form), int(cohorts), settings(o, n), None


@given(seeds)
def test_strides_change_no_bit(build, seed):
    layout = np.random.default_rng(seed + 1)
    plain, strided = (
        BUILDS[build].many(*batch(np.random.default_rng(seed), spoil))
        for spoil in (np.array, lambda V: scattered(layout, V))
    )
    taken = plain[-1][kernels.OUTCOME] != kernels.DECLINED
    assert np.array_equal(plain[-1][kernels.OUTCOME], strided[-1][kernels.OUTCOME])
    for first, second in zip(plain, strided, strict=True):
        assert np.array_equal(first[:, taken], second[:, taken])


@given(seeds, st.sampled_from([0.003, 0.05, 0.5]))
def test_any_values_end_in_a_feasible_point_or_a_refusal(build, seed, share):
    rng = np.random.default_rng(seed)

    def spoil(V):
        return np.where(rng.random(V.shape) < share * (rng.random() < 0.4), rng.choice(ODD, V.shape), V)

    for _ in range(5):
        arguments = batch(rng, spoil)
        x, *_, figures = BUILDS[build].many(*arguments)
        assert set(figures[kernels.OUTCOME]) <= set(range(kernels.DECLINED + 1))
        passed = (figures[kernels.OUTCOME] == kernels.MEASURED) & judge.of_kernel(len(x), figures[kernels.ERROR])
        lower, upper = (np.nan if bound is None else bound for bound in arguments[2][4:6])
        assert (np.isfinite(x) & ~(x < lower) & ~(x > upper))[:, passed].all()


@given(seeds)
def test_any_labels_and_settings_are_survived(build, seed):
    rng = np.random.default_rng(seed)
    A, B, terms, form, _, usual, _ = batch(rng, np.array)
    labels = rng.choice([-(2**63), -1, 0, 1, 2, 7, 2**31, 2**63 - 1], A.shape[-1])
    odd = usual._replace(**{rng.choice(usual._fields[:-1]): rng.choice(ODD), "face": rng.choice([*ODD, 2, 3, 999])})
    figures = BUILDS[build].many(A, B, (*terms[:6], labels, *terms[7:]), form, int(rng.integers(9)), odd, None)[-1]
    assert set(figures[kernels.OUTCOME]) <= set(range(kernels.DECLINED + 1))


MISFITS = [np.ones(4), np.ones((3, 2)), np.ones((3, 1, 1)), np.ones(0), np.ones(()), np.ones(3, "f"), np.ones(3, ">d")]
MISFITS += [np.ones(25, "b")[1:].view(float), np.ma.ones(3), [1.0] * 3, "abc", 10**400, np.ones(3, object)]


@pytest.mark.parametrize("place", [-1, 0, 2, 3, 4, 5, 6, 8, 9])
def test_an_argument_of_the_wrong_type_or_shape_is_refused(build, place):
    for misfit in MISFITS:
        b, terms = misfit if place < 0 else np.ones(3), tuple(misfit if at == place else None for at in range(10))
        assert not BUILDS[build].one(np.eye(3), b, terms, kernels.SQUARES, True, settings(3, 3))[1]
    for A in np.ones((0, 3)), np.ones((3, 0)), np.eye(3, dtype="f"):
        assert not BUILDS[build].one(A, np.ones(len(A)), (None,) * 10, kernels.SQUARES, False, settings(3, 3))[1]
    with pytest.raises(ValueError, match="wrong type or shape"):
        BUILDS[build].many(np.ones((2, 3, 3)), np.ones((3, 4)), (None,) * 10, kernels.SQUARES, 0, settings(3, 3), None)
