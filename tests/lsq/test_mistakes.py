"""Calls that are easy to get wrong, and corners of the options."""

import numpy as np
import pandas as pd
import pytest

import galahad_xp as gx

RNG = np.random.default_rng(0)
A, b = RNG.random((20, 4)), RNG.random(20)


def test_no_crossover_is_needed_without_inequalities(on):
    result = on.sllsb(A, b, x_l=-np.inf, crossover=False)
    assert result.success and result.x == pytest.approx(gx.sbls.solve(A.T @ A, np.ones((1, 4)), rhs=[*b @ A, 1]).x)


def test_an_unbounded_objective_is_named_without_crossover(on):
    result = on.sllsb(A * [1, 1, 1, 0], b, cohort=[0, 0, 0, -1], linear=[0, 0, 0, 1.0], crossover=False)
    assert result.status == gx.Status.UNBOUNDED and result.x[3] < -1e5


def test_errors_name_a_cohort_by_its_label():
    with pytest.raises(gx.InputError, match="in cohort 7,"):
        gx.sllsb.solve(A, b, cohort=[7, 7, 3, 3], x_u=[0.1, 0.1, 1, 1])
    with pytest.raises(gx.InputError, match="entry for 'gold', but no variable"):
        gx.sllsb.solve(A, b, cohort=list("aabb"), total={"a": 1, "b": 1, "gold": 1})


def test_a_masked_label_is_in_no_cohort():
    masked = gx.sllsb.solve(A, b, cohort=np.ma.masked_equal([1, 1, 1, 5], 5))
    assert masked.x == pytest.approx(gx.sllsb.solve(A, b, cohort=[0, 0, 0, -1]).x)


def test_none_among_bounds_is_no_bound():
    assert list(gx.blls.solve(np.eye(3), [-1, -1, 5], [0, None, 0], [None, 1, 2]).x) == pytest.approx([0, -1, 2])


def test_the_labels_of_a_list_of_frames_are_checked():
    frame, target, cohort = pd.DataFrame(A), pd.Series(b), pd.Series(list("aabb"))
    frames, targets = [frame[:15], frame[5:]], [target[:15], target[5:]]
    assert gx.sllsb.solve(frames, targets, cohort=cohort).success
    for bad in {"cohort": cohort[::-1]}, {"b": targets[::-1]}, {"A": [frames[0], frames[1][[1, 0, 2, 3]]]}:
        with pytest.raises(gx.InputError, match="differs"):
            gx.sllsb.solve(**{"A": frames, "b": targets, "cohort": cohort} | bad)
