"""An empty set's certificate weighs only bounds that are all needed."""

import numpy as np
import pytest
from scipy.optimize import linprog

import galahad_xp as gx


@pytest.mark.parametrize("seed", range(4))
def test_without_any_one_of_its_bounds_the_others_can_be_met(on, seed):
    rng = np.random.default_rng(seed)
    A, c_u = rng.standard_normal((40, 6)), rng.uniform(-1, 1, 40)
    result = on.wcp(A, c_u=c_u, x_l=-3)
    assert result.status == gx.Status.INFEASIBLE
    used = np.flatnonzero(np.r_[result.certificate.y, result.certificate.z])
    normals, bounds = np.r_[A, -np.eye(6)][used], np.r_[c_u, np.full(6, 3)][used]

    def can_be_met(kept):
        return linprog(np.zeros(6), normals[kept], bounds[kept], bounds=(None, None)).success

    assert len(used) <= 7 and not can_be_met(used >= 0)
    assert all(can_be_met(used != left_out) for left_out in used)


def test_a_long_message_only_counts_the_equalities():
    chain = np.diff(np.eye(20), axis=0)
    result = gx.wcp.solve(chain, 0, 0, [2] + [None] * 19, [9] * 19 + [1])
    assert "x_l[0]" in result.message and "x_u[19]" in result.message
    assert result.message.count("[") == 2 and result.message.endswith(", given 19 of the equalities.")
