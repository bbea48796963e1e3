"""The specification's rules for tightening, and its limit on poor iterations."""

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp.wcp import centring
from support.conditions import assert_centred
from support.problems import polytope

FAR = {"A": np.array([[1.0, 1], [1, -1]]), "c_l": np.array([2e4, -1]), "c_u": np.array([2e4 + 2, 1])}


def perturbations(strategy):
    result = gx.wcp.solve(**FAR, perturbation_strategy=strategy, initial_point=0, perturb_start=1e5)
    assert_centred(result, **FAR)
    return np.unique([row.perturbation for row in result.history if row.method == "feasibility"])


def around_the_centre(strategy):
    """The perturbations of 0 <= x <= 1 in turn, from a start at which both bounds hold and the point stays."""
    result = gx.wcp.solve(None, x_l=[0], x_u=1, x0=[0.5], perturbation_strategy=strategy, perturb_start=1e3)
    assert result.success and result.x == pytest.approx(0.5)
    return np.array([row.perturbation for row in result.history if row.method == "feasibility"])


@pytest.mark.parametrize(("strategy", "shares"), [(1, [0.25] * 4), (3, [0.25, 0.2, 0.16, 0.128])], ids=["1", "3"])
def test_an_odd_strategy_leaves_a_share_of_each_slack(strategy, shares):
    slacks = 0.5 + around_the_centre(strategy)[:5]
    assert list(slacks[1:] / slacks[:-1]) == pytest.approx(shares)


@pytest.mark.parametrize("strategy", [2, 4])
def test_an_even_strategy_restores_the_bounds_that_hold(strategy):
    assert list(around_the_centre(strategy)) == [1e3, 0]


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


@pytest.mark.parametrize("seed", [0, 1])
def test_progress_on_any_side_counts(seed):
    """From so far away, the largest perturbation rests for longer than this while the others fall."""
    result = gx.wcp.solve(**polytope(seed), x0=np.full(6, 1e4), perturbation_strategy=2, infeas_max=12)
    assert_centred(result, **polytope(seed))


def test_after_a_stall_only_an_automatic_target_is_raised(monkeypatch):
    """The first slacks of this chain are tiny beside the last. No small problem is known to stall by itself."""
    p = {"A": np.eye(3, 4, 1) - 1e3 * np.eye(3, 4), "c_u": 0, "x_l": 0, "x_u": [1, *[np.inf] * 3], "g": -np.ones(4)}
    first, run = gx.wcp.solve(**p).mu_final_target_max, centring._Approach.run

    def stalling(self, look):
        it, outcome = run(self, look)
        return it, gx.Status.STEP_TOO_SMALL if self._mu < 100 * first else outcome

    monkeypatch.setattr(centring._Approach, "run", stalling)
    result = gx.wcp.solve(**p)
    assert_centred(result, **p)
    assert result.mu_final_target_max >= 100 * first
    phases = [row.method for row in result.history]
    assert "feasibility" not in phases[phases.index("centring") :]  # it did not start again in other units
    assert gx.wcp.solve(**p, mu_target=first).status == gx.Status.STEP_TOO_SMALL
