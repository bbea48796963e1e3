import highspy
import numpy as np
import pytest

import galahad_xp as gx
from support.problems import fit, mixed_bounds


@pytest.mark.parametrize("sigma", [0.0, 0.7])
@pytest.mark.parametrize("solver", ["blls", "sllsb"])
def test_highs_reads_the_file_and_reaches_the_same_objective(on, solver, sigma, tmp_path):
    (A, b), path = fit(), tmp_path / "problem.mps"
    A[:, 3], A[0, 0] = 0, -1.23456789e-7
    region = (
        dict(zip(("x_l", "x_u"), mixed_bounds(12), strict=True))
        if solver == "blls"
        else {"cohort": np.arange(12) % 3 - 1}
    )
    terms = {"sigma": sigma, "w": np.linspace(0, 2, 30), "x_s": np.linspace(-1, 1, 12)}
    result = getattr(on, solver)(A, b, **region, **terms, generate_sif_file=True, sif_file_name=path)
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(result.obj, rel=1e-7)
    assert max(map(len, path.read_text().splitlines())) <= 36  # the end of SIF's first number


def test_a_batch_is_refused():
    with pytest.raises(gx.InputError, match="single b"):
        gx.blls.solve(np.eye(2), np.eye(2), generate_sif_file=True)
