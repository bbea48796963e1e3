import importlib
import sys

import matplotlib.figure
import numpy as np
import pytest

import galahad_xp as gx
from support.problems import fit, peaks, polytope, saddle


def drawn(result):
    ax = gx.plot.history(result, matplotlib.figure.Figure().subplots())
    return {line.get_label(): line.get_xydata() for line in ax.lines}, [text.get_text() for text in ax.texts]


def test_the_curves_are_the_history():
    result = gx.wcp.solve(**polytope(), infeas_max=100)  # an option of the phases selects them
    curves, phases = drawn(result)
    assert curves["complementarity"].tolist() == [[row.iter, row.slackness] for row in result.history]
    assert phases == ["feasibility", "centring"]


def test_every_solver_can_be_drawn():
    assert "dual infeasibility" in drawn(gx.blls.solve(*peaks(), 0))[0]
    assert "residual" in drawn(gx.sbls.solve(*saddle(), preconditioner=1))[0]
    assert drawn(gx.sbls.solve(*saddle())) == ({}, [])


def test_a_batch_in_chunks_has_one_curve(portable):
    result = gx.sllsb.solve(fit()[0], np.random.default_rng(0).standard_normal((30, 30_000)))
    steps = drawn(result)[0]["changes of the active set"][:, 0]
    assert len(result.history) > len(steps) and (np.diff(steps) == 1).all()


@pytest.mark.parametrize(
    ("part", "needs", "extra"),
    [("plot", "matplotlib.pyplot", "plot"), ("dask", "dask", "dask"), ("estimators", "sklearn.base", "sklearn")],
)
def test_a_missing_extra_is_named(part, needs, extra, monkeypatch):
    monkeypatch.delitem(sys.modules, f"galahad_xp.{part}", raising=False)
    monkeypatch.setitem(sys.modules, needs, None)
    with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
        importlib.import_module(f"galahad_xp.{part}")
