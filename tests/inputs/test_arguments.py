"""Input as people have it, and input that must be refused."""

import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.optimize
import scipy.sparse as sp

import galahad_xp as gx
from support.problems import fit, polytope, saddle

A, B = fit(o=6, n=4)
H, J, _, RHS = saddle(n=5, m=2)
CALLS = {
    "blls": {
        "A": A,
        "b": B,
        "x_l": np.zeros(4),
        "x_u": np.ones(4),
        "w": np.ones(6),
        "x_s": np.ones(4),
        "x0": np.ones(4),
        "x_stat": np.zeros(4),
        "sigma": 0.1,
    },
    "sllsb": {
        "A": A,
        "b": B,
        "cohort": np.array([0.0, 0, 1, 1]),
        "w": np.ones(6),
        "x_s": np.ones(4),
        "x0": np.ones(4),
        "sigma": 0.1,
    },
    "sbls": {"H": H, "A": J, "C": np.eye(2), "rhs": RHS, "D": np.ones(5)},
    "wcp": polytope() | {"g": np.ones(6), "x0": np.ones(6)},
}
ARRAYS = [(solver, name) for solver, call in CALLS.items() for name in call if name != "sigma"]
ARRAYS.remove(("sllsb", "cohort"))  # whose labels may be anything, and missing


STACKS = [("blls", "A"), ("sllsb", "A")]


def solve(solver, **changes):
    return getattr(gx, solver).solve(**CALLS[solver] | changes)


def spoilt(array, value):
    array = array.copy()
    array[(1,) * array.ndim] = value
    return array


@pytest.mark.parametrize(("solver", "name"), ARRAYS)
def test_every_array_is_checked(on, solver, name):
    array, at = CALLS[solver][name], rf"{name}\[1(, 1)?\]"
    infinity = -np.inf if name.endswith("_u") else np.inf
    for bad, message in [
        (spoilt(array, np.nan), at),
        (spoilt(array, infinity), at),
        (array + 0j, f"{name} must be real"),
        (array[0] if (solver, name) in STACKS else array[None], name),
        (array[:-1], "must"),
    ]:
        with pytest.raises(gx.InputError, match=message) as caught:
            getattr(on, solver)(**CALLS[solver] | {name: bad})
        assert caught.value.status == gx.Status.INVALID_INPUT


@pytest.mark.parametrize(("solver", "name"), ARRAYS)
def test_masked_and_textual_values_are_refused(solver, name):
    if name != "b":  # where a mask marks a missing value
        with pytest.raises(gx.InputError, match=rf"{name}\[1(, 1)?\] is masked"):
            solve(solver, **{name: np.ma.masked_equal(spoilt(CALLS[solver][name], 77), 77)})
    for bad in ("text", [[1, 2], [3]], {}):
        with pytest.raises(gx.InputError, match=name):
            solve(solver, **{name: bad})


def broken(form, **arrays):
    M = sp.csr_array(A).asformat(form)
    for name, (index, value) in arrays.items():
        getattr(M, name)[index] = value
    return M


@pytest.mark.parametrize(
    ("solver", "changes", "message"),
    [
        ("blls", {"x_l": [0, 0, 2, 0]}, r"x_l\[2\] = 2.0 is above x_u\[2\]"),
        ("blls", {"w": spoilt(np.ones(6), -1)}, r"w\[1\] is -1"),
        ("blls", {"sigma": -1}, "sigma is -1"),
        ("blls", {"sigma": [1, 2]}, "sigma must be a number"),
        ("sbls", {"rhs": np.ones((7, 0))}, "no columns"),
        ("blls", {"A": np.ones((6, 0))}, "at least one row and one column"),
        ("blls", {"A": 1e200 * A}, "rescale"),
        ("blls", {"A": 1e-200 * A, "sigma": 0}, "rescale"),
        ("blls", {"x_l": 1e300, "x_u": None, "infinity": np.inf}, "overflows"),
        ("blls", {"M": np.eye(3)}, r"M must have shape \(4, 4\)"),
        ("blls", {"A": broken("csr", indices=(5, 4))}, r"A.indices\[5\] is 4"),
        ("blls", {"A": broken("csc", indices=(5, -1))}, r"A.indices\[5\] is -1"),
        ("blls", {"A": broken("coo", row=(2, 6))}, r"A.row\[2\] is 6"),
        ("blls", {"A": broken("csr", indptr=(2, 1))}, "A.indptr decreases at index 2"),
        ("blls", {"A": broken("csr", indptr=(-1, 99))}, "A.indptr must run"),
        ("blls", {"A": broken("csr", data=(5, np.inf))}, r"A\[1, 1\] is inf"),
        ("blls", {"A": sp.csr_array(A * 1j)}, "A must be real"),
        ("blls", {"A": types.SimpleNamespace(shape=(6, 4), matvec=np.negative, rmatvec=np.negative)}, "has shape"),
        ("blls", {"A": types.SimpleNamespace(shape=(6, 4), matvec=np.negative)}, "rmatvec"),
        ("sllsb", {"cohort": [0, "a", 1, 1]}, "labels in cohort must be of one kind"),
        ("sllsb", {"cohort": [0, 1, 1]}, r"cohort must have shape \(4,\)"),
        ("sllsb", {"A": pylops.MatrixMult(A), "method": "interior"}, "not an operator"),
        ("sbls", {"H": np.triu(np.ones((5, 5)))}, "H is neither symmetric nor lower triangular"),
        ("sbls", {"H": None}, "H must be a matrix"),
        ("sbls", {"preconditioner": 1}, "D goes with preconditioner 5"),
        ("wcp", {"A": pylops.MatrixMult(A)}, "needs its entries"),
    ],
)
def test_bad_input_is_named(solver, changes, message):
    with pytest.raises(gx.InputError, match=message):
        solve(solver, **changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "banded"}, "unknown storage scheme"),
        ({"shape": (2, -1)}, "shape must be"),
        ({"row": [0, 1]}, "does not take row"),
        ({"ptr": None}, "needs ptr"),
        ({"col": [0, 3]}, r"col\[1\] is 3"),
        ({"col": [0]}, "col must have 2 entries"),
        ({"ptr": [0, 3, 2]}, "ptr decreases at index 2"),
        ({"f_indexing": True}, "ptr must run from 1 to 3"),
        ({"val": [1, np.nan]}, r"val\[1\] is nan"),
    ],
)
def test_a_bad_storage_scheme_is_named(arguments, message):
    with pytest.raises(gx.InputError, match=message):
        gx.matrix(
            **{"scheme": "sparse_by_rows", "shape": (2, 3), "val": [1, 2], "col": [0, 2], "ptr": [0, 1, 2]} | arguments
        )


def awkward(array):
    """The same values, read-only and with strides that run backwards and skip."""
    view = np.flip(np.flip(array).repeat(2, axis=-1))[..., ::2]
    view.flags.writeable = False
    return view


@pytest.mark.parametrize("solver", CALLS)
def test_read_only_strided_arrays_and_lists_give_the_same_answer(solver):
    arrays = {name: CALLS[solver][name] for owner, name in ARRAYS if owner == solver}
    for convert in (awkward, np.ndarray.tolist, np.asfortranarray):
        assert solve(solver, **{name: convert(array) for name, array in arrays.items()}).x == pytest.approx(
            solve(solver).x
        )


@pytest.mark.parametrize("solver", CALLS)
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_sparse_format(solver, form):
    assert solve(solver, A=sp.csr_matrix(CALLS[solver]["A"]).asformat(form)).x == pytest.approx(solve(solver).x)


@pytest.mark.parametrize("solver", CALLS)
@pytest.mark.parametrize("canonical", [True, False])
def test_a_sparse_argument_is_never_changed(solver, canonical):
    M = sp.csr_array(CALLS[solver]["A"])
    if not canonical:  # each entry twice, and out of order
        order = np.lexsort((-M.indices.repeat(2), M.tocoo().row.repeat(2)))
        M = sp.csr_array((M.data.repeat(2)[order] / 2, M.indices.repeat(2)[order], 2 * M.indptr), M.shape)
    for array in (M.data, M.indices, M.indptr):
        array.flags.writeable = False
    assert solve(solver, A=M, symmetric_linear_solver="superlu").x == pytest.approx(solve(solver).x)


@pytest.mark.parametrize("solver", CALLS)
def test_no_result_shares_memory_with_an_argument(solver):
    start = {} if solver == "sbls" else {"x0": solve(solver).x}
    returned = [array for array in vars(solve(solver, **start)).values() if isinstance(array, np.ndarray)]
    assert not any(np.shares_memory(array, given) for array in returned for given in (CALLS[solver] | start).values())


def test_integers_and_booleans_count_as_doubles():
    result = gx.blls.solve(np.array([[1, 0], [1, 1]], bool), np.array([3, 100], np.int8), x_u=np.uint8(50))
    assert result.x.dtype == float and result.x == pytest.approx([26.5, 50])


def test_pandas_objects_must_agree_on_their_labels():
    frame = pd.DataFrame(A, index=list("abcdef"), columns=list("wxyz"))
    b, x_l = pd.Series(B, frame.index), pd.Series(0.0, frame.columns)
    assert gx.blls.solve(frame, b, x_l).x == pytest.approx(gx.blls.solve(A, B, 0).x)
    with pytest.raises(gx.InputError, match=r"b\.index differs from A\.index"):
        gx.sllsb.solve(frame, b[::-1])
    with pytest.raises(gx.InputError, match=r"x_l\.index differs from A\.columns"):
        gx.wcp.solve(frame, x_l=x_l[::-1])
    with pytest.raises(gx.InputError, match="b"):
        gx.blls.solve(frame, b.astype("Float64").where(b.index != "c"))


def test_scipys_constraint_objects():
    p = polytope()
    constraint, bounds = (
        scipy.optimize.LinearConstraint(p["A"], p["c_l"], p["c_u"]),
        scipy.optimize.Bounds(p["x_l"], p["x_u"]),
    )
    assert np.array_equal(gx.wcp.solve(constraint, x_l=bounds).x, gx.wcp.solve(**p).x)
    assert np.array_equal(gx.blls.solve(A, B, scipy.optimize.Bounds(0, 1)).x, gx.blls.solve(A, B, 0, 1).x)
    with pytest.raises(gx.InputError, match="x_u must not be given"):
        gx.blls.solve(A, B, scipy.optimize.Bounds(0, 1), 1)
    with pytest.raises(gx.InputError, match="c_l and c_u must not be given"):
        gx.wcp.solve(constraint, 0)


@pytest.mark.parametrize("columns", [(), (3,)])
def test_a_pylops_operator(columns):
    blur = pylops.signalprocessing.Convolve1D(100, np.array([0.2, 0.6, 0.2]), offset=1)
    b = np.random.default_rng(0).standard_normal((100, *columns))
    assert gx.blls.solve(blur, b, 0).x == pytest.approx(gx.blls.solve(blur.todense(), b, 0).x, abs=1e-8)


def test_solves_in_threads_agree_with_solves_in_turn():
    def work(seed):
        (M, b), (G, K, C, rhs) = fit(seed, 300, 150, sparse=True), saddle(seed, 300, 150, sparse=True)
        results = (
            gx.blls.solve(M, b, 0),
            gx.sllsb.solve(M, b),
            gx.sbls.solve(G, K, C, rhs),
            gx.wcp.solve(**polytope(seed, 90, 120, True)),
        )
        return np.concatenate([*(result.x for result in results), shared.solve(seed * RHS)])

    shared = gx.sbls.factorize(H, J)
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(work, range(8))), list(map(work, range(8))))
