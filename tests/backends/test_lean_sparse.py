"""The short cuts past SciPy's wrappers give what its public operations give, and those can take over."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends import lean_sparse
from galahad_xp.backends.detect import HOST
from galahad_xp.backends.factorizations.ordering import envelope


def test_they_are_in_use():
    assert lean_sparse.enabled


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("density", [0.0, 0.3])
@pytest.mark.parametrize("enabled", [True, False])
def test_each_operation(enabled, density, index, monkeypatch):
    monkeypatch.setattr(lean_sparse, "enabled", enabled)
    rng = np.random.default_rng(0)
    A, B = (rng.random((7, 9)) * (rng.random((7, 9)) < density) for _ in range(2))
    M, N, V = sp.csr_array(A), sp.csr_array(B), rng.random((9, 3))
    M.indices, M.indptr = M.indices.astype(index), M.indptr.astype(index)
    T = lean_sparse.converted(lean_sparse.transposed(M))
    for found, right in [(T, A.T), (lean_sparse.product(T, N), A.T @ B), (lean_sparse.added(M, -M), 0 * A)]:
        found.check_format()
        assert found.format == "csr" and pickle.loads(pickle.dumps(found)).toarray() == pytest.approx(right)
    for stored in (M, lean_sparse.converted(M)):
        for columns in (V, V[:, 1:2]):
            assert lean_sparse.applied(stored, columns) == pytest.approx(A @ columns)
    with pytest.raises(ValueError, match="mismatch"):
        lean_sparse.applied(M, V[:5, :1])


def test_a_scipy_whose_loops_have_changed_is_noticed(monkeypatch):
    monkeypatch.setattr(lean_sparse._loops, "csr_matvec", lambda *given: None)
    assert not lean_sparse._agrees()
    monkeypatch.setattr(lean_sparse, "_loops", None)
    assert not lean_sparse._agrees()


def test_a_solve_without_them(monkeypatch):
    monkeypatch.setattr(lean_sparse, "enabled", False)
    monkeypatch.setattr(lean_sparse, "_loops", None)
    H, A = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(200, 200)), sp.eye_array(50, 200)
    assert gx.sbls.solve(H, A, rhs=np.ones(250)).norm_residual < 1e-12


@pytest.mark.parametrize("parts", [1, 3])
def test_the_envelope_of_a_shuffled_band(parts):
    band = sp.block_diag([sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(100, 100))] * parts, format="csr")
    order = np.random.default_rng(0).permutation(100 * parts)
    found = envelope(HOST.from_host(sp.csr_array(band[order][:, order])))
    assert found.width == 2 and sorted(found.order) == list(range(100 * parts))
