"""The specification's rules for tightening, and its limit on poor iterations."""

import numpy as np
import pytest

import galahad_xp as gx
from support.conditions import assert_centred
from support.problems import polytope

FAR = {"A": np.array([[1.0, 1], [1, -1]]), "c_l": np.array([2e4, -1]), "c_u": np.array([2e4 + 2, 1])}


def perturbations(strategy):
    result = gx.wcp.solve(**FAR, perturbation_strategy=strategy, initial_point=0, perturb_start=1e5)
    assert_centred(result, **FAR)
    return np.unique([row.perturbation for row in result.history if row.method == "feasibility"])


@pytest.mark.parametrize("strategy", [1, 2])
def test_a_growing_share_needs_fewer_rounds(strategy):
    assert len(perturbations(strategy + 2)) < len(perturbations(strategy))


def test_infeas_max_ends_a_solve_that_gains_too_little_and_nothing_else_does():
    demanding = {"perturbation_strategy": 2, "required_infeas_reduction": 1e-9, "x_l": 0}
    result = gx.wcp.solve(**FAR, **demanding, infeas_max=3)
    assert (result.status, result.iter) == (-17, 4)
    assert gx.wcp.solve(**FAR, **demanding, infeas_max=10**6).success


def test_the_last_attempt_waits_as_long_as_it_is_asked_to():
    hopeless = polytope() | {"stop_d": 0, "stop_c": 0}
    short, long = (gx.wcp.solve(**hopeless, infeas_max=most) for most in (100, 300))
    assert short.status == long.status == -17 and long.iter == short.iter + 200
