"""Labelled tables of bounds are matched or refused."""

import numpy as np
import pytest

import galahad_xp as gx

pd = pytest.importorskip("pandas")
C = pd.DataFrame(np.eye(2), ["women", "men"], ["p", "q"])
B = pd.DataFrame(np.ones((2, 3)), columns=["north", "south", "west"])
TOTALS = pd.DataFrame([[0.8, 0.9, 1], [1.5, 1.6, 1.7]], C.index, B.columns)
CAPS = pd.DataFrame(2.0, C.columns, B.columns)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_tables_that_line_up_are_taken(axis):
    b, totals, caps = (table.T if axis else table for table in (B, TOTALS, CAPS))
    assert gx.clls.solve(np.eye(2), b, C, totals, totals, x_u=caps, axis=axis).x == pytest.approx(totals.to_numpy())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c_l": TOTALS.iloc[::-1]}, "c_l.index differs from C.index"),
        ({"c_u": TOTALS.iloc[:, ::-1]}, "c_u.columns differs from b.columns"),
        ({"x_u": CAPS.iloc[::-1]}, "x_u.index differs from C.columns"),
    ],
)
def test_tables_in_another_order_are_refused(given, message):
    with pytest.raises(gx.InputError, match=message):
        gx.clls.solve(np.eye(2), B, C, **given)
