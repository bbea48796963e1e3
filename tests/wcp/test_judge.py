"""A claim that the judge accepts is spoilt in one way at a time."""

from dataclasses import replace

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp.wcp import judge, plain
from galahad_xp.wcp.problem import Marks

inf = np.inf
SOLID = {"A": [[1.0, 1]], "c_u": 3, "x_l": 0}
FLAT = {"A": [[1.0, 1, 0]], "c_u": 0, "x_l": 0, "x_u": 1}
EMPTY = {"A": [[1.0, -1], [1, -1]], "c_l": [-inf, 2], "c_u": [1, inf], "x_l": 0}
WIDE = {"A": [[1.0, -1], [1, -1]], "c_l": [1, 0.5], "c_u": [1, inf], "x_l": 0}
OPEN = {"A": [[1.0, -1]], "c_l": 0, "c_u": 1, "x_l": 0}


def column(*values):
    return np.array(values)[:, None]


def none(c):
    return c.flat.lower & False


SPOILT = [
    (SOLID, lambda c: {"x": column(2.0, 2)}, "inside"),
    (SOLID, lambda c: {"x": column(0.0, 1)}, "inside"),
    (SOLID, lambda c: {"x": c.x * 1.0001}, "centred"),
    (SOLID, lambda c: {"x": column(0.5, 1), "duals": (column(2.0, 1, 0), column(0, 0, -1 / 1.5))}, "centred"),
    (SOLID, lambda c: {"rays": (column(1.0, 0),)}, "unbounded"),
    (SOLID, lambda c: {"status": gx.Status.INFEASIBLE, "refutation": column(1.0, 1, -1)}, "empty"),
    (SOLID, lambda c: {"x": column(0.0, 1), "flat": Marks(column(True, False, False), none(c))}, "flat"),
    # So far out, the equality's rounding could be all that gives the other row its slack.
    (WIDE, lambda c: dict.fromkeys(("x", "interior"), column(2.0**50 + 2, 2.0**50)), "inside"),
    (FLAT, lambda c: {"pins": ()}, "flat"),
    (FLAT, lambda c: {"pins": tuple((sides, -y) for sides, y in c.pins)}, "flat"),
    (FLAT, lambda c: {"pins": tuple((sides, 0 * y) for sides, y in c.pins)}, "flat"),
    (EMPTY, lambda c: {"refutation": c.refutation * column(1, 1, 1, 1 + 1e-4)}, "empty"),
    (EMPTY, lambda c: {"refutation": -c.refutation}, "empty"),
    (OPEN, lambda c: {"rays": (column(1, 1 + 1e-4),)}, "unbounded"),
    (OPEN, lambda c: {"rays": ()}, "unbounded"),
    (OPEN | {"g": [-1, 0]}, lambda c: {"refutation": -c.refutation}, "falls"),
]


@pytest.mark.parametrize(("p", "change", "objection"), SPOILT, ids=range(len(SPOILT)))
def test_a_spoilt_claim_is_no_verdict(monkeypatch, p, change, objection):
    assert gx.wcp.solve(**p).status in (0, -5, -7)
    honest = judge.objection
    monkeypatch.setattr(judge, "objection", lambda P, c, control: honest(P, replace(c, **change(c)), control))
    result = gx.wcp.solve(**p)
    assert result.status == gx.Status.ILL_CONDITIONED and objection in result.message
    assert not result.has_centre and result.certificate is None and result.x_constant is None


@pytest.mark.parametrize(
    "change",
    [
        lambda p: {"directions": p.directions + 1e-9 * p.random},
        lambda p: {"directions": 0 * p.directions},
        lambda p: {"noise": p.noise + p.random},
    ],
    ids=["leaves the set", "no projection", "too much noise"],
)
def test_a_spoilt_projection_gives_no_constant_variables(monkeypatch, change):
    forced = {"A": [[1.0, 1, 1], [1, -1, -1]], "c_l": [1, 0], "c_u": [1, 0], "x_l": 0}
    assert list(gx.wcp.solve(**forced).x_constant) == [True, False, False]
    honest = judge.constant_by
    monkeypatch.setattr(judge, "constant_by", lambda P, c, control, p: honest(P, c, control, p._replace(**change(p))))
    result = gx.wcp.solve(**forced)
    assert result.status == gx.Status.ILL_CONDITIONED and "constant" in result.message and result.x_constant is None


def test_directions_that_leave_the_set_do_not_show_that_a_variable_moves(monkeypatch):
    monkeypatch.setattr(plain, "_directions", lambda walk: np.ones((3, 1)))
    assert list(gx.wcp.solve([[1, 1, 1], [1, -1, -1]], [1, 0], [1, 0], 0).x_constant) == [True, False, False]
