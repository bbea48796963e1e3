"""The stand-ins for GALAHAD's Python modules."""

import copy
import importlib.util
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import galahad_xp as gx
from galahad_xp.compat import blls, sbls, sllsb, wcp
from support import galahad_scripts as scripts

PATTERN = ("coordinate", 5, [0, 1, 1, 2, 3], [0, 0, 1, 2, 2], 0, None)


@pytest.fixture(scope="module")
def ours():
    return scripts.run_all("galahad_xp.compat")


@pytest.mark.skipif(
    not importlib.util.find_spec("galahad"), reason="GALAHAD is not installed; `ci/test --all` installs it"
)
def test_a_script_gives_the_same_answers_as_on_the_real_wheel(ours):
    environment = os.environ | {"OMP_CANCELLATION": "TRUE", "OMP_PROC_BIND": "TRUE"}
    run = subprocess.run(
        [sys.executable, "-P", scripts.__file__, "galahad"], env=environment, capture_output=True, text=True, check=True
    )
    theirs = json.loads(run.stdout.splitlines()[-1])
    assert ours["records"] == theirs["records"]
    for name, answer in theirs["answers"].items():
        assert ours["answers"][name] == pytest.approx(answer, abs=1e-5), name


def test_the_examples_of_the_specifications_in_every_scheme(ours):
    answers = ours["answers"]
    for scheme in scripts.GENERAL:
        assert answers[f"blls {scheme}"][:3] + answers[f"blls {scheme}"][-2:] == pytest.approx([0.5, 1, 1.5, 0, 0.5])
        assert answers[f"sllsb {scheme}"][:4] + answers[f"sllsb {scheme}"][-1:] == pytest.approx(
            [0, 0.33333, 0.66667, -1.6667, 2.3333], abs=1e-4
        )
    assert answers["sllsb cohorts"][:7] == pytest.approx([0, 0.85714, 0.42857, 1, 0.14286, 0.42857, 0.28571], abs=1e-5)
    for scheme in scripts.SYMMETRIC[:3]:
        assert answers[f"sbls {scheme}"][:6] == pytest.approx([1, 1, 1, 1, 1, 0])


def run_blls(options=None, x_l=-1.0, pattern=PATTERN):
    blls.load(3, 4, *pattern, blls.initialize() | (options or {}))
    x = blls.solve(3, 4, 5, np.ones(5), scripts.OBSERVED, 0.0, np.full(3, x_l), np.ones(3), np.zeros(3), np.zeros(3))[0]
    return x, blls.information()


def test_an_option_that_is_left_alone_counts_as_not_given(capsys):
    run_blls({"print_level": 1})
    assert "projected_gradient" not in (log := capsys.readouterr().out) and "Solved" in log
    assert run_blls({"print_level": 1, "direct_subproblem_solve": False, "prefix": '"> "   '})[1]["cg_iter"] > 0
    assert all(line.startswith("> ") for line in capsys.readouterr().out.splitlines())


def test_the_spellings_of_the_specifications_are_taken_too():
    assert (
        run_blls({"weight": 1.0, "SBLS_control": {"symmetric_linear_solver": "ma57"}, "maxit": -1})[1]["obj"]
        > run_blls()[1]["obj"]
    )


def test_an_option_that_has_no_counterpart_warns_and_an_unknown_one_raises():
    with pytest.warns(UserWarning, match=r"sbls_options\.sls_options\.ordering has no effect"):
        run_blls({"sbls_options": {"sls_options": {"ordering": 1}}})
    with pytest.raises(ValueError, match="maxiter"):
        run_blls({"maxiter": 1})


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"x_l": 2.0}, -4),
        ({"pattern": ("by_magic", *PATTERN[1:])}, -3),
        ({"pattern": ("coordinate", 5, [0, 1, 1, 2, 4], *PATTERN[3:])}, -3),
        ({"options": {"sbls_options": {"symmetric_linear_solver": "none"}}}, -26),
    ],
)
def test_an_error_is_a_status_with_a_warning(arguments, status):
    with pytest.warns(RuntimeWarning, match=f"status {status}"):
        x, inform = run_blls(**arguments)
    assert inform["status"] == status and np.isnan(x).all()


def test_a_limit_is_a_status():
    for options, status in (({"maxit": 0}, -18), ({"cpu_time_limit": 0.0}, -19)):
        with pytest.warns(RuntimeWarning, match=f"status {status}"):
            assert run_blls(options)[1]["status"] == status


def test_an_option_of_the_wrong_type_raises():
    with pytest.raises(ValueError, match="maxit must be of type int"):
        run_blls({"maxit": 100.0})


def test_an_option_that_is_assigned_counts_even_at_galahads_default(capsys):
    options = sllsb.initialize()
    options["puiseux"], options["print_level"] = options["puiseux"], 1
    for given in (options, copy.deepcopy(options), {"puiseux": True, "print_level": 1}):
        assert run_sllsb(given) == pytest.approx([0, 1 / 3, 2 / 3]) and "interior" in capsys.readouterr().out


def run_sllsb(options, m=1):
    sllsb.initialize()
    sllsb.load(3, 4, m, *PATTERN, None, options)
    return sllsb.solve(3, 4, m, 5, np.ones(5), scripts.OBSERVED, 0.0, None, None, None)[0]


def run_wcp(options):
    wcp.load(2, 1, "dense", 2, None, None, None, wcp.initialize() | options)
    return wcp.find_wcp(2, 1, 2, [1, 1], [-np.inf], [3], [0, 0], [np.inf] * 2, [0, 0], None, None, None, None)[0]


def run_sbls(options, row=(0, 1, 2, 2), col=(0, 1, 1, 2)):
    nothing = (None, None, None)
    sbls.load(
        3, 1, "coordinate", 4, row, col, None, "dense", 3, *nothing, "zero", 0, *nothing, sbls.initialize() | options
    )
    sbls.factorize_matrix(3, 1, 4, [1, 2, 1, 3], 3, [1, 1, 1], 0, None)
    return sbls.solve_system(3, 1, [2, 4, 5, 3])


@pytest.mark.parametrize(
    ("run", "options"),
    [
        *((lambda o: run_blls(o)[0], options) for options in ({"preconditioner": 2}, {"change_max": -1})),
        *((run_sllsb, {name: 0}) for name in ("arc", "series_order", "indicator_type")),
        (run_sllsb, {"arc": 5}),
        (run_sllsb, {"mu_pounce": -1.0}),
        (run_sbls, {"max_col": -1}),
        (run_wcp, {"prfeas": 0.0}),
        (run_wcp, {"mu_accept_fraction": 2.0}),
        (run_wcp, {"sbls_options": {"factorization": 3}}),
        (run_wcp, {"perturb_start": 1.0, "initial_point": 1}),
    ],
)
def test_a_value_that_galahad_resets_gives_a_warning_and_the_answer(run, options):
    with pytest.warns(UserWarning, match=next(iter(options))):
        assert run(options) == pytest.approx(run({}), abs=1e-6)


def test_other_input_that_the_wheel_solves():
    assert run_sbls({}, row=(0, 1, 1, 2), col=(0, 1, 2, 2)) == pytest.approx(1)  # an entry above the diagonal
    with pytest.warns(UserWarning, match="m is 2"):
        assert run_sllsb({}, m=2) == pytest.approx(run_sllsb({}))
    x = run_blls()[0]
    with pytest.warns(UserWarning, match="counts as zero"):
        assert blls.solve(3, 4, 5, np.ones(5), scripts.OBSERVED, -1.0, -1, 1, None, None)[0] == pytest.approx(x)


@pytest.mark.parametrize("options", [{"min_diagonal": 1e-3}, {"semi_bandwidth": 0}])
def test_sbls_keeps_h_unless_told_otherwise(options):
    assert run_sbls(options) == pytest.approx(1)


@pytest.mark.parametrize(
    ("module", "run"), [(blls, lambda o: run_blls(o)[0]), (sllsb, run_sllsb), (sbls, run_sbls), (wcp, run_wcp)]
)
@pytest.mark.filterwarnings("ignore:option .* has no effect")
def test_every_option_may_be_assigned_its_own_default(module, run):
    options = module.initialize()
    options.update(dict(options))
    assert run(options) == pytest.approx(run({}), abs=1e-3)


def test_sllsb_checks_the_number_of_cohorts():
    with pytest.warns(RuntimeWarning, match="m is 2"):
        sllsb.load(3, 4, 2, *PATTERN, [0, 0, 2], sllsb.initialize())
    assert np.isnan(sllsb.solve(3, 4, 2, 5, np.ones(5), scripts.OBSERVED, 0.0, None, None, None)[0]).all()
    assert sllsb.information()["status"] == -3


@pytest.mark.parametrize(
    ("x_l", "x_u", "status"), [(0, 1, -5), (2, 1, -4), (-np.inf, np.inf, -7)], ids=["empty", "crossed", "unbounded"]
)
def test_wcp_warns_of_every_failure(x_l, x_u, status):
    wcp.load(2, 1, "dense", 2, None, None, None, wcp.initialize() | {"record_x_status": False})
    with pytest.warns(RuntimeWarning, match=f"status {status}"):
        wcp.find_wcp(2, 1, 2, [1, 1], [3], [4], [x_l] * 2, [x_u] * 2, [0, 0], None, None, None, None, [1, 0])
    assert wcp.information()["status"] == status


def test_sbls_factorizes_again_and_keeps_a_failure():
    options = sbls.initialize() | {"preconditioner": 5, "perturb_to_make_definite": False, "get_norm_residual": True}
    nothing = (0, None, None, None)
    sbls.load(2, 2, "identity", *nothing, "dense", *nothing, "zero", *nothing, options)
    with pytest.raises(gx.InputError, match="factorize_matrix first"):
        sbls.solve_system(2, 2, np.ones(4))
    for d in (1.0, 2.0):
        sbls.factorize_matrix(2, 2, 0, None, 4, [1, 0, 1, 0], 0, None, [d, d])
        assert (sbls.information()["status"], sbls.information()["rank"]) == (1, 1)
        assert sbls.solve_system(2, 2, [0, 2, 1, 1])[:2] == pytest.approx([1, 2 / d])
        assert sbls.information()["status"] == 0 <= sbls.information()["norm_residual"]
    with pytest.warns(RuntimeWarning):
        sbls.factorize_matrix(2, 2, 0, None, 4, [1, 0, 1, 0], 0, None, [1, -1])
    assert np.isnan(sbls.solve_system(2, 2, np.ones(4))).all() and sbls.information()["status"] == -20


def test_calls_out_of_order_and_changed_sizes_are_refused():
    blls.terminate()
    with pytest.raises(gx.InputError, match="initialize first"):
        blls.load(3, 4, *PATTERN)
    blls.initialize()
    with pytest.raises(gx.InputError, match="load first"):
        blls.solve(3, 4, *[None] * 8)
    blls.load(3, 4, *PATTERN)
    with pytest.raises(gx.InputError, match="n is 2"):
        blls.solve(2, 4, *[None] * 8)


def test_each_thread_has_its_own_state():
    with pytest.warns(RuntimeWarning):
        run_blls({"maxit": 0})
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run_blls).result()[1]["status"] == 0
    assert blls.information()["status"] == -18
