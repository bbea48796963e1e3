"""The C interface's call sequence, the callbacks and reverse communication."""

import gc
import threading

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp.compat import BLLS, Reverse
from galahad_xp.lsq.methods.search import ArcSearch
from support.galahad_scripts import DESIGN, GENERAL, OBSERVED, stored
from support.problems import peaks

# The problem of the C examples, and that of the Fortran ones, each with its objective.
TALL = np.vstack([np.eye(10), np.ones(10)]), np.arange(1.0, 12), np.r_[-1, [-np.inf] * 9], np.r_[1, np.inf, [2] * 8]
SMALL = DESIGN, OBSERVED, [-1, -1e20, 0], [1e20, 1, 2]
problems = pytest.mark.parametrize("problem", [TALL, SMALL], ids=["c", "fortran"])
bases = pytest.mark.parametrize("base", [0, 1])


def assert_solved(session, solution, problem):
    expected, inform = gx.blls.solve(*problem), session.information()
    assert solution.status == inform["status"] == 0 and inform["obj"] == pytest.approx(expected.obj)
    for name, other in zip(solution._fields[1:], ("x", "z", "r", "g", "x_stat"), strict=True):
        assert getattr(solution, name) == pytest.approx(getattr(expected, other), abs=1e-8)


def without_a(problem, **options):
    session = BLLS()
    assert session.import_without_a(session.initialize() | options, *problem[0].shape[::-1]) == 1
    return session


def scaling(userdata, v, p):
    userdata.append("prec")
    p[:] = 0.5 * v


@problems
@bases
@pytest.mark.parametrize("scheme", GENERAL)
@pytest.mark.parametrize("preconditioner", [1, 3])
def test_given_a(problem, base, scheme, preconditioner):
    session, ((ne, *indices), values), calls = BLLS(), stored(scheme, problem[0]), []
    control = session.initialize() | {"f_indexing": bool(base), "preconditioner": preconditioner}
    indices = [None if index is None else index + base for index in indices]
    assert session.import_(control, *problem[0].shape[::-1], scheme.upper(), ne, *indices) == 1
    assert_solved(session, session.solve_given_a(values, *problem[1:], eval_prec=scaling, userdata=calls), problem)
    assert bool(calls) == (preconditioner != 1)


def test_specfile_reset_and_warm_start(tmp_path):
    (tmp_path / "spec").write_text(
        "BEGIN BLLS\nmaximum-number-of-iterations 1\nEND\nBEGIN SBLS\ndefinite-linear-equation-solver potr\nEND"
    )
    (A, b), session = peaks(), BLLS()
    control = session.initialize()
    session.read_specfile(control, tmp_path / "spec")
    assert control["maxit"] == 1 and control["sbls_control"]["definite_linear_solver"] == "potr"
    session.import_(control, 60, 120, "dense", A.size)
    assert session.solve_given_a(A.ravel(), b, 0, None).status == -18
    assert session.reset_control(control | {"maxit": 1000}) == 1
    cold = session.solve_given_a(A.ravel(), b, 0, None)
    session.reset_control(control | {"cold_start": 0})
    assert session.solve_given_a(A.ravel(), b, 0, None, x_stat=cold.x_stat).status == 0


def test_a_missing_specfile_warns_and_sets_nothing(tmp_path):
    session = BLLS()
    control = session.initialize()
    with pytest.warns(UserWarning, match="does not exist"):
        session.read_specfile(control, tmp_path / "missing")
    assert control == BLLS().initialize()


@pytest.mark.parametrize("way", ["specfile", "reverse"])
def test_the_exact_search_can_be_asked_for_though_it_is_galahads_default(way, tmp_path, monkeypatch):
    searches, exact = [], ArcSearch._exact
    monkeypatch.setattr(ArcSearch, "_exact", lambda *given: searches.append(1) or exact(*given))
    session, (A, *problem), reverse = BLLS(), TALL, Reverse(10, 11)
    control = session.initialize()
    if way == "specfile":
        (tmp_path / "spec").write_text("BEGIN BLLS\nexact-arc-search-used T\ndirect-subproblem-solve T\nEND")
        session.read_specfile(control, tmp_path / "spec")
        session.import_(control, 10, 11, "dense", A.size)
        solution = session.solve_given_a(A.ravel(), *problem)
    else:
        control["exact_arc_search"] = True
        session.import_without_a(control, 10, 11)
        while (solution := session.solve_reverse_a_prod(reverse, *problem)).status > 0:
            answer(solution.status, reverse, A, 0)
    assert solution.status == 0 and searches


@problems
@bases
@pytest.mark.parametrize("optional", [(), ("eval_ASPROD", "eval_AFPROD")], ids=["alone", "all"])
def test_callbacks(problem, base, optional):
    A, calls = problem[0], []

    def eval_APROD(userdata, transpose, v, p):
        userdata.append("eval_APROD")
        p += (A.T if transpose else A) @ v

    def eval_ASPROD(userdata, v, p, nz_in):
        userdata.append("eval_ASPROD")
        p[:] = A[:, nz_in - base] @ v[nz_in - base]
        return 0

    def eval_AFPROD(userdata, transpose, v, p, free):
        userdata.append("eval_AFPROD")
        p[:] = np.nan if transpose else A[:, free - base] @ v[free - base]
        if transpose:
            p[free - base] = A[:, free - base].T @ v

    callbacks = {function.__name__: function for function in (eval_APROD, eval_ASPROD, eval_AFPROD)}
    session, used = without_a(problem, f_indexing=bool(base)), {"eval_APROD", *optional}
    assert_solved(
        session,
        session.solve_given_products(*problem[1:], **{name: callbacks[name] for name in used}, userdata=calls),
        problem,
    )
    assert set(calls) == used


def answer(status, reverse, A, base):
    """Form the product, and leave NaN wherever nothing was asked for."""
    (m, n), v, p = A.shape, reverse.v, reverse.p
    listed = reverse.nz_v[reverse.nz_v_start - 1 : reverse.nz_v_end] - base
    p[:] = np.nan
    if status in (2, 4):
        p[:m] = A @ v[:n] if status == 2 else A[:, listed] @ v[listed]
    elif status == 3:
        p[:n] = A.T @ v[:m]
    elif status == 5:
        rows = np.flatnonzero(A[:, listed].any(axis=1))
        p[rows], reverse.nz_p[: len(rows)], reverse.nz_p_end = A[rows][:, listed] @ v[listed], rows + base, len(rows)
    elif status == 6:
        p[listed] = A[:, listed].T @ v[:m]
    else:
        p[:n] = v[:n]


@problems
@bases
@pytest.mark.parametrize("preconditioner", [1, 2])
def test_reverse_communication(problem, base, preconditioner):
    session, reverse = (
        without_a(problem, f_indexing=bool(base), preconditioner=preconditioner),
        Reverse(*problem[0].shape[::-1]),
    )
    for _ in range(2):
        asked = set()
        while (solution := session.solve_reverse_a_prod(reverse, *problem[1:])).status > 0:
            asked.add(solution.status)
            answer(solution.status, reverse, problem[0], base)
        assert_solved(session, solution, problem)
    assert asked | {2} == {2, 3, 4, 5, 6} | ({7} if preconditioner == 2 else set())


def test_a_full_product_is_asked_for_where_no_entry_is_zero():
    session, reverse, asked = without_a(TALL), Reverse(10, 11), set()
    while (status := session.solve_reverse_a_prod(reverse, *TALL[1:], x=np.ones(10)).status) > 0:
        asked.add(status)
        answer(status, reverse, TALL[0], 0)
    assert 2 in asked and status == 0


@pytest.mark.parametrize("after", [0, 5, 14])
def test_a_failed_product_ends_the_solve_with_its_status(after):
    session, reverse = without_a(TALL), Reverse(10, 11)
    for _ in range(after + 1):
        answer(session.solve_reverse_a_prod(reverse, *TALL[1:]).status, reverse, TALL[0], 0)
    reverse.eval_status = 1
    solution = session.solve_reverse_a_prod(reverse, *TALL[1:])
    assert solution.status == session.information()["status"] == -78
    assert np.all((TALL[2] <= solution.x) & (solution.x <= TALL[3]))
    assert session.solve_given_products(*TALL[1:], eval_APROD=lambda *arguments: -1).status == -78


@pytest.mark.parametrize("way", ["terminate", "drop", "import again", "bad index"])
def test_an_abandoned_solve_leaves_no_thread(way):
    before, session, reverse = threading.active_count(), without_a(TALL), Reverse(10, 11)
    assert session.solve_reverse_a_prod(reverse, *TALL[1:]).status == 5 and threading.active_count() == before + 1
    if way == "terminate":
        session.terminate()
    elif way == "import again":
        session.import_without_a({}, 2, 2)
    elif way == "bad index":
        reverse.nz_p[0], reverse.nz_p_end = 11, 1
        with pytest.raises(gx.InputError, match="nz_p"):
            session.solve_reverse_a_prod(reverse, *TALL[1:])
    else:
        del session
        gc.collect()
    assert threading.active_count() == before


def test_errors_are_statuses():
    session = BLLS()
    with pytest.warns(RuntimeWarning, match="status -3"):
        assert session.import_without_a(session.initialize(), 0, 3) == -3
    with pytest.warns(RuntimeWarning, match="status -3"):
        assert session.import_({}, 3, 4, "diagonally", 0) == -3
    with pytest.warns(RuntimeWarning, match="status -4"):
        assert without_a(TALL).solve_reverse_a_prod(Reverse(10, 11), TALL[1], 1, 0).status == -4


def test_a_call_out_of_order_says_what_is_missing():
    session = BLLS()
    for call in (session.information, lambda: session.import_without_a({}, 1, 1)):
        with pytest.raises(gx.InputError, match="follow a successful initialize"):
            call()
    control = session.initialize()
    with pytest.raises(gx.InputError, match="import_ or import_without_a"):
        session.reset_control(control)
    with pytest.raises(gx.InputError, match=r"import_$"):
        without_a(TALL).solve_given_a([], *TALL[1:])
    session.import_(control, 1, 1, "dense", 1)
    with pytest.raises(gx.InputError, match="import_without_a"):
        session.solve_reverse_a_prod(Reverse(1, 1), [1], 0, 1)
