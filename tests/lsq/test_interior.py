"""Each arc, series and indicator is the one that was asked for. Any of the others would find the same answer."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

import galahad_xp as gx
from galahad_xp.lsq.methods import series
from support.problems import fit

RAW = {"crossover": False, "mu_pounce": 0.0}
ALPHA = np.array([[0.2], [0.5], [0.9]])


def followed(monkeypatch, **options):
    """For each step: s z at its start, and theta and s z at each ALPHA along its trajectory. Then their lengths."""
    steps, expand = [], series.expand

    def watched(solve, sides, at, dual, primal, theta, products):
        present = (at.s * at.z)[:, 0]
        along = present + sum(term[:, 0] * ALPHA**k for k, term in enumerate(products, start=1))
        steps.append((present, polyval(ALPHA, theta), along))
        return expand(solve, sides, at, dual, primal, theta, products)

    monkeypatch.setattr(series, "expand", watched)
    result = gx.sllsb.solve(*fit(), series_order=4, **RAW, **options)  # no trajectory has a higher degree
    assert result.success and result.method == "interior" and len(steps) == result.iter > 3
    return steps, [row.step for row in result.history[1:]]


def arc_of(present, theta, along):
    mu = present.mean()
    target = (along - theta * present) / (1 - theta) / mu
    if np.allclose(target, target[0, 0]) and 0 < target[0, 0] < 1:
        return 1
    if np.allclose(along / mu, theta * ((1 - ALPHA) * present / mu + ALPHA)):
        return 2
    return 4 if np.allclose(target, theta) else None


@pytest.mark.parametrize("puiseux", [False, True])
@pytest.mark.parametrize("arc", [1, 2, 4])
def test_every_step_follows_the_arc(monkeypatch, arc, puiseux):
    steps, _ = followed(monkeypatch, arc=arc, puiseux=puiseux)
    assert {arc_of(*step) for step in steps} == {arc}


@pytest.mark.parametrize("puiseux", [False, True])
def test_arc_3_turns_from_the_first_to_the_second_after_a_long_step(monkeypatch, puiseux):
    steps, lengths = followed(monkeypatch, arc=3, puiseux=puiseux)
    arcs = [arc_of(*step) for step in steps]
    assert arcs == [1, *(2 if length >= 0.8 else 1 for length in lengths[:-1])] and 2 in arcs


@pytest.mark.parametrize(("puiseux", "power"), [(False, 1), (True, 2)], ids=["taylor", "puiseux"])
@pytest.mark.parametrize("arc", [1, 2, 3, 4])
def test_the_series_is_in_the_residual_or_its_root(monkeypatch, arc, puiseux, power):
    for _, theta, _ in followed(monkeypatch, arc=arc, puiseux=puiseux)[0]:
        assert theta == pytest.approx((1 - ALPHA) ** power)


TOLERANCES = {"indicator_tol_p": 0.01, "indicator_tol_pd": 0.03, "indicator_tol_tapia": 0.15}


@pytest.mark.parametrize("kind", [1, 2, 3])
@pytest.mark.parametrize("named", [True, False], ids=["by type", "by tolerance"])
def test_an_indicator_marks_what_its_own_rule_does(kind, named):
    iterates, (p, pd, tapia) = [], TOLERANCES.values()
    options = TOLERANCES | {"indicator_type": kind} if named else dict([list(TOLERANCES.items())[kind - 1]])
    # After one step the rules still disagree.
    result = gx.sllsb.solve(*fit(), **RAW, **options, maxit=1, callback=lambda row: iterates.append(row.x))
    rules = [list(result.x <= limit) for limit in (p, pd * result.z, tapia * iterates[0])]
    assert result.method == "interior" and list(result.x_stat == -1) == rules[kind - 1]
    assert rules.count(rules[kind - 1]) == 1
