"""The sparse matrix that stays on its device, against SciPy; and the sparse matrices that callers bring."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.backends.detect import HOST, home_of
from galahad_xp.backends.device.blocks import upper_triangle, values_in
from galahad_xp.backends.device.matrix import DeviceMatrix
from galahad_xp.inputs.matrices import as_matrix
from galahad_xp.linalg.structure import block
from support.backends import Cupy, Torch
from support.problems import fit

ROWS, COLUMNS = np.array([5, 0, 0, 3]), np.array([6, 1, 2])
LEFT, RIGHT = np.linspace(-1, 2, 9)[:, None], np.linspace(0.5, 3, 7)[:, None]
OPERATIONS = {
    "T": lambda A, put: A.T,
    "T.T": lambda A, put: A.T.T,
    "sum": lambda A, put: A + -A.band(1, 1),
    "abs": lambda A, put: abs(A.scaled(put(LEFT))).T,
    "squared": lambda A, put: A.squared().T,
    "ones": lambda A, put: A.logarithms()[0],
    "logarithms": lambda A, put: A.logarithms()[1].T,
    "scaled": lambda A, put: A.scaled(put(LEFT), put(RIGHT)),
    "rows": lambda A, put: A.take(put(ROWS)),
    "submatrix": lambda A, put: A.take(put(ROWS), put(COLUMNS)),
    "no rows": lambda A, put: A.take(put(ROWS[:0])),
    "band": lambda A, put: A.band(-1, 3),
    "up_to": lambda A, put: A.up_to(put(abs(LEFT)), put(RIGHT / 3)),
    "gram": lambda A, put: A.gram(put(LEFT)),
    "copy": lambda A, put: A.copy(),
    "blocks": lambda A, put: block([[A.gram(), A.T], [A, None]]),
    "band of blocks": lambda A, put: block([[A, None], [-A, A]]).T.band(2, 5),
    "repeat": lambda A, put: A.backend.repeat(A, 3),
}


@pytest.fixture(params=[Torch, Cupy], ids=lambda backend: backend.name)
def device(request):
    with request.param() as backend:
        yield backend


def on_device(device, M):
    given = device.put(M)
    return as_matrix(home_of(given), given, "A")


@pytest.mark.parametrize("density", [0, 0.35])
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_agrees_with_scipy(device, name, density):
    M = sp.random_array((9, 7), density=density, rng=np.random.default_rng(1), format="csr")
    ours, theirs = (
        OPERATIONS[name](on_device(device, M), device.put),
        OPERATIONS[name](as_matrix(HOST, M, "A"), np.array),
    )
    V = np.cos(np.arange(2.0 * theirs.shape[1])).reshape(-1, 2)
    assert isinstance(ours, DeviceMatrix) and ours.pattern.is_ordered()
    assert ours.host().toarray() == pytest.approx(theirs.dense())
    assert device.get(ours @ device.put(V)) == pytest.approx(theirs @ V)
    for query in ("dense", "column_squares", "diagonal", "row_counts", "row_spans"):
        assert device.get(getattr(ours, query)()) == pytest.approx(getattr(theirs, query)()), query


def test_the_forms_of_a_matrix_share_its_pattern(device):
    A = on_device(device, fit(sparse=True)[0])
    ones = device.put(np.ones((A.shape[0], 1)))
    assert all(M.pattern is A.pattern for M in (abs(A), A.squared(), A.scaled(ones), *A.logarithms()))
    assert abs(A).T.pattern is A.squared().T.pattern is A.T.pattern


def test_a_triangle_has_a_full_diagonal_and_takes_sparser_values(device):
    K = np.array([[0.0, 2, 3], [2, 5, 0], [3, 0, 0]])
    upper = upper_triangle(on_device(device, sp.csr_array(K)))
    assert device.get(upper.values).tolist() == [0, 2, 3, 5, 0]
    sparser, fuller = (upper_triangle(on_device(device, sp.csr_array(M))) for M in (K * (K > 2), K + 1))
    assert device.get(values_in(upper.pattern, sparser)).tolist() == [0, 0, 3, 5, 0]
    assert values_in(upper.pattern, fuller) is None


def tensor(layout, first, second, values, shape=(3, 2)):
    torch = pytest.importorskip("torch")
    first, second, values = torch.tensor(first), torch.tensor(second), torch.tensor(values, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore"):
        if layout == "coo":
            return torch.sparse_coo_tensor(torch.stack([first, second]), values, shape, check_invariants=False)
        return getattr(torch, f"sparse_{layout}_tensor")(first, second, values, shape, check_invariants=False)


@pytest.mark.parametrize("backend", [None, "numpy"])
@pytest.mark.parametrize(
    "parts",
    [
        ("coo", [2, 0, 1, 0], [1, 0, 1, 0], [1, 1e17, 2, -1e17 + 16]),
        ("csr", [0, 2, 3, 4], [0, 0, 1, 1], [10, 6, 2, 1]),
        ("csc", [0, 1, 3], [0, 2, 1], [16, 1, 2]),
    ],
    ids=lambda parts: parts[0],
)
def test_tensors_may_be_unordered_and_have_duplicates(parts, backend):
    A = tensor(*parts)
    result = gx.blls.solve(A, [16, 4, 2], backend=backend)
    assert isinstance(result.x, type(A)) and result.x.numpy() == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        (("coo", [0, 3], [0, 1], [1, 1]), r"A.row\[1\] is 3"),
        (("csr", [0, 1, 2, 2], [0, -1], [1, 1]), r"A.indices\[1\] is -1"),
        (("csr", [0, 2, 1, 2], [0, 1], [1, 1]), "decreases at index 2"),
        (("csr", [0, 1, 2, 3], [0, 1], [1, 1]), "must run from 0"),
        (("csc", [0, 1, 2], [0, 2], [1, np.nan]), r"A\[2, 1\] is nan"),
    ],
)
def test_a_faulty_tensor_is_refused_with_the_place(parts, words):
    with pytest.raises(gx.InputError, match=words):
        gx.blls.solve(tensor(*parts), [1, 1, 1])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_every_format_of_cupyx(cudss, layout):
    import cupyx.scipy.sparse

    A, b = fit(sparse=True)
    given = getattr(cupyx.scipy.sparse, f"{layout}_matrix")(A)
    assert cudss.blls(given, b, 0).x == pytest.approx(gx.blls.solve(A, b, 0).x)


def test_pydata_sparse_is_converted():
    sparse = pytest.importorskip("sparse")
    A, b = fit(sparse=True)
    for kind in (sparse.COO, sparse.GCXS):
        assert gx.blls.solve(kind.from_scipy_sparse(A.tocsr()), b, 0).x == pytest.approx(gx.blls.solve(A, b, 0).x)
    with pytest.raises(gx.InputError, match="fill value"):
        gx.blls.solve(sparse.COO.from_scipy_sparse(A) + 1, b)


def test_jax_sparse_is_converted():
    sparse = pytest.importorskip("jax.experimental.sparse")
    A, b = fit(sparse=True)
    x = gx.blls.solve(A, b, 0).x
    for given in (sparse.BCOO.fromdense(A.toarray(), nse=A.nnz + 3), sparse.BCSR.fromdense(A.toarray())):
        assert np.asarray(gx.blls.solve(given, b, 0).x) == pytest.approx(x, abs=1e-4)


def test_bfloat16_can_visit_the_host():
    torch = pytest.importorskip("torch")
    assert gx.blls.solve(torch.eye(2).bfloat16(), torch.ones(2).bfloat16(), backend="numpy").x.tolist() == [1, 1]
