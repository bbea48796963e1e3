"""Awkward fits in every form, judged in high precision. HYPOTHESIS_PROFILE=long tries 20,000 of each kind."""

import collections
import os

import pytest

from galahad_xp import kernels
from support.awkward import awkward, faults

IS_LONG = os.environ.get("HYPOTHESIS_PROFILE") == "long"


@pytest.mark.parametrize("block", range(20 if IS_LONG else 2))
@pytest.mark.parametrize("is_general", [False, True], ids=["bounds and sums", "general constraints"])
def test_no_verdict_is_false_and_few_are_missing(block, is_general, record_property):
    is_portable = kernels.active_set is None
    seeds = range(
        1000 * block,
        1000 * block + (1000 if IS_LONG else 40 if is_portable and is_general else 60 if is_portable else 250),
    )
    found = collections.defaultdict(set)
    for seed in seeds:
        case = awkward(seed, is_general)
        if not (is_portable and case.form == "operator"):  # products alone crawl on such data
            for fault in faults(case, case.solve(maxit=200)):
                found[fault].add(seed)
    missing = found.pop("none", set())
    record_property("without a verdict", sorted(missing))
    assert found.keys() == {""}, {fault: seeds for fault, seeds in found.items() if fault}
    share = (0.02 if is_portable else 0.003) * (3 if is_general else 1)
    assert len(missing) <= max(1, share * len(seeds)), missing


@pytest.mark.skipif(kernels.active_set is None, reason="the kernel is not built")
@pytest.mark.parametrize("seed", [7500, 10160])
def test_heavy_rows_that_contradict_each_other_do_not_hide_the_light_ones(seed):
    case = awkward(seed)
    assert set(faults(case, case.solve())) == {""}
