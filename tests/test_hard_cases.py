"""Small inputs of the kinds that make solvers fail. Each says why it is hard."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from support.conditions import assert_certificate, assert_interior, objective, saddle_matrix

CASES = json.loads((Path(__file__).parent / "data" / "hard_cases.json").read_text())
storage = pytest.mark.parametrize("stored", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


def named(*prefixes):
    return pytest.mark.parametrize("name", [name for name in CASES if name.startswith(prefixes)])


def load(name):
    return {key: np.array(value, float) for key, value in CASES[name]["input"].items()}, CASES[name]["expected"]


@storage
@named("blls", "sllsb")
@pytest.mark.parametrize("method", ["auto", "interior"])
def test_least_squares(on, name, method, stored):
    p, expected = load(name)
    result = getattr(on, name.split("_")[0])(**p | {"A": stored(p["A"])}, method=method)
    assert result.success
    assert (result.x >= p.get("x_l", 0)).all() and (result.x <= p.get("x_u", 1)).all()
    lowest = pytest.approx(expected["objective"], rel=1e-7, abs=1e-25 * p["b"] @ p["b"])
    assert objective(p["A"], p["b"], result.x) == lowest


@storage
@named("sbls")
def test_saddle_points(on, name, stored):
    p, _ = load(name)
    solution = on.solve(on.factorize(stored(p["H"]), stored(p["A"])), p["rhs"])
    assert np.abs(saddle_matrix(p["H"], p["A"]) @ solution - p["rhs"]).max() <= 1e-10 * np.abs(p["rhs"]).max()


@storage
@named("wcp")
def test_polyhedra(on, name, stored):
    p, expected = load(name)
    result = on.wcp(**p | {"A": stored(p["A"])})
    if not expected["feasible"]:
        assert_certificate(result, **p)
        return
    assert_interior(result, **p)
    status = np.r_[result.x_stat, result.c_stat]
    assert list(np.flatnonzero(np.r_[status == -1, status == 1])) == expected["implicit"]
    assert result.has_centre == bool(expected["centre"])
    if result.has_centre:
        assert result.x == pytest.approx(expected["centre"], rel=1e-6, abs=1e-9)
