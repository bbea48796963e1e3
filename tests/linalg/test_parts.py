"""The parts of `linalg` by themselves. In a solve, refinement and restarts would hide a slow or rough one."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from galahad_xp.backends import aggregation
from galahad_xp.backends.detect import HOST
from galahad_xp.core.log import Log
from galahad_xp.core.options import IterationOptions
from galahad_xp.core.timing import Ledger
from galahad_xp.core.types import EPS
from galahad_xp.linalg import scaling
from galahad_xp.linalg.minres import minres
from galahad_xp.linalg.multigrid import Multigrid
from galahad_xp.linalg.rank import independent_rows


@pytest.fixture(autouse=True)
def quiet():
    with HOST.quiet():  # as the front doors are
        yield


def matrix(array):
    return HOST.from_host(sp.csr_array(array))


def test_minres_takes_a_step_for_each_distinct_eigenvalue():
    rng = np.random.default_rng(0)
    Q, rhs = np.linalg.qr(rng.standard_normal((40, 40)))[0], rng.standard_normal((40, 2))
    K = Q * np.resize([-2.0, 1, 3, 7], 40) @ Q.T
    steps = list(itertools.islice(minres(HOST, K.__matmul__, np.copy, rhs, np.full(2, 1e-10), 0.0), 5))
    assert steps[3].running.all() and not steps[4].running.any()
    assert pytest.approx(rhs, abs=1e-11) == K @ steps[4].X


@pytest.mark.skipif(not aggregation.is_available(), reason="PyAMG is not installed")
def test_a_cycle_of_multigrid_is_symmetric_and_near_the_inverse():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(24, 24))
    K = sp.kronsum(line, line)
    M = Multigrid(matrix(K))(np.eye(24 * 24))
    values = np.linalg.eigvals(M @ K.toarray()).real
    assert np.allclose(M, M.T) and values.min() > 0.3 and values.max() < 1.1


def test_units_undo_any_scaling_of_rows_and_columns():
    rng = np.random.default_rng(0)
    A = 10 ** rng.uniform(-9, 9, (8, 1)) * rng.uniform(1, 2, (8, 5)) * 10 ** rng.uniform(-9, 9, 5)
    rows, columns = scaling.equilibration(matrix(A))
    scaled = rows * A * columns.T
    assert np.linalg.norm(scaled, axis=1) == pytest.approx(1) and scaled.min() > 0.1


def test_independent_rows_span_all_the_others():
    rng = np.random.default_rng(0)
    A = 10 ** rng.uniform(-6, 6, (9, 1)) * rng.standard_normal((9, 4)) @ rng.standard_normal((4, 12))
    kept = A[independent_rows(matrix(A), EPS, Ledger(Log(IterationOptions())))[:, 0]]
    assert len(kept) == np.linalg.matrix_rank(kept / np.linalg.norm(kept, axis=1, keepdims=True)) == 4
