"""HYPOTHESIS_PROFILE=long tries 5000 of them."""

import os

import pytest

import galahad_xp as gx
from support.planted import fault, planted

COUNT = 5000 if os.environ.get("HYPOTHESIS_PROFILE") == "long" else 200


@pytest.mark.parametrize("first", range(0, COUNT, COUNT // 5))
def test_no_verdict_is_false_and_hardly_any_is_missing(first):
    cases = {seed: planted(seed) for seed in range(first, first + COUNT // 5)}
    faults = {seed: fault(case, gx.wcp.solve(**case.p)) for seed, case in cases.items()}
    assert not {seed: what for seed, what in faults.items() if what}
    assert len([seed for seed, what in faults.items() if what is None]) <= COUNT // 5000


@pytest.mark.parametrize("seed", [*range(8), 77])
def test_on_every_back_end(on, seed):
    assert fault(planted(seed), on.wcp(**planted(seed).p)) == ""


@pytest.mark.parametrize(("seed", "status"), [(3366, gx.Status.INFEASIBLE), (625, gx.Status.SUCCESS)])
def test_only_a_gap_within_rounding_is_put_down_to_rounded_data(seed, status):
    """Beside their large offsets, the first has a gap of 40 roundings, and the second of less than one."""
    result = gx.wcp.solve(**planted(seed).p)
    assert result.status == status and fault(planted(seed), result) == ""
