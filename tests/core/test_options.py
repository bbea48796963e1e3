"""Every option either changes what its solver does, or says that it has no effect."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx
from galahad_xp.core.options import declared
from support.problems import fit, peaks, polytope, saddle

A, B = peaks(o=60, n=30)
H, J, _, RHS = saddle(0, 110, 70, sparse=True)
SKEWED = {"H": np.eye(5), "A": [[2, -1, -2, -1, 0], [2, 0, -2, -1, 1], [2, 1, 2, -2, 2]], "rhs": np.ones(8)}
FULL = {"H": np.eye(30), "A": fit(o=20, n=30)[0], "rhs": np.ones(50), "preconditioner": -1}
THIN = {"A": np.array([[1.0, 1], [1, -1]]), "c_l": [-1, -1], "c_u": [1e-7, 1], "x_l": 0, "x_u": 1}
TWICE = {"A": np.ones((2, 2)), "c_l": 1, "c_u": 1, "x_l": 0, "x_u": 1}
PROBLEMS = {
    "blls": {"A": A, "b": B, "x_l": 0, "x_u": 0.5},
    "sllsb": {"A": A, "b": B / 3},
    "sbls": {"H": H, "A": J, "C": None, "rhs": RHS},
    "wcp": polytope() | {"x0": np.full(6, 5.0)},
}
LOUD = {"print_level": 1}
# For each option: a value, and the other arguments of a call in which it matters.
COMMON = {"print_level": (1, {}), "out": (7, LOUD), "prefix": ("> ", LOUD)}
ITERATION = COMMON | {
    "error": (0, LOUD | {"maxit": 1}),
    "start_print": (2, LOUD),
    "stop_print": (1, LOUD),
    "print_gap": (2, LOUD),
    "progress": (True, {}),
    "maxit": (1, {}),
    "cpu_time_limit": (0.0, {}),
    "clock_time_limit": (0.0, {}),
}
FIT = ITERATION | {
    "method": ("interior", {}),
    "generate_sif_file": (True, {}),
    "sif_file_name": ("other", {"generate_sif_file": True}),
    "symmetric_linear_solver": ("superlu", {}),
}
CG = {"direct_subproblem_solve": False, "maxit": 8}
IP = {"method": "interior"}
RAW = {"crossover": False, "mu_pounce": 0.0}
SECOND = {"series_order": 2, "every_order": True, "dufeas": 100.0}
MAJOR = {"perturbation_strategy": 2}
EFFECTS = {
    "blls": FIT | {
        "infinity": (0.4, {}),
        "identical_bounds_tol": (0.6, {}),
        "weight": (1.0, {}),
        "cold_start": (1, {"x_stat": np.ones(30)}),
        "stop_d": (0.1, CG),
        "sbls_control": ({"definite_linear_solver": "superlu"}, {}),
        "direct_subproblem_solve": (False, {"method": "projected_gradient", "maxit": 8}),
        "preconditioner": (0, CG),
        "change_max": (0, CG),
        "ratio_cg_vs_sd": (3, CG),
        "cg_maxit": (1, CG),
        "stop_cg_relative": (0.5, CG),
        "stop_cg_absolute": (10.0, CG),
        "stabilisation_weight": (1.0, CG),
        "exact_arc_search": (True, CG),
        "advance": (False, CG | {"alpha_initial": 0.01}),
        "arcsearch_max_steps": (0, CG | {"alpha_initial": 0.01}),
        "alpha_initial": (0.1, CG),
        "alpha_max": (0.5, CG),
        "alpha_reduction": (0.1, CG | {"alpha_initial": 100.0}),
        "arcsearch_acceptance_tol": (0.9, CG),
    },
    "sllsb": FIT | {
        "infinity": (0.1, {"x_u": 0.1}),
        "identical_bounds_tol": (0.02, {"x_u": np.resize([1, 0.01], 30)}),
        "arc": (2, IP),
        "series_order": (2, IP),
        "puiseux": (True, IP),
        "every_order": (True, IP | {"series_order": 5}),
        "indicator_type": (1, IP),
        "indicator_tol_p": (0.1, {"indicator_type": 1}),
        "indicator_tol_pd": (1e4, {"indicator_type": 2}),
        "indicator_tol_tapia": (0.01, {"indicator_type": 3}),
        "mu_pounce": (0.0, IP),
        "crossover": (False, {"mu_pounce": 0.0}),
        "feasol": (True, RAW),
        "just_feasible": (True, IP),
        "stop_abs_p": (1e3, {"just_feasible": True, "prfeas": 1.0}),
        "stop_rel_p": (1e3, {"just_feasible": True, "prfeas": 1.0}),
        "stop_abs_d": (0.1, {}),
        "stop_rel_d": (0.1, {}),
        "stop_abs_c": (0.1, RAW | {"stop_abs_d": 1.0}),
        "stop_rel_c": (0.1, RAW | {"stop_abs_d": 1.0}),
        "prfeas": (1.0, IP),
        "dufeas": (100.0, IP),
        "balance_initial_complentarity": (True, IP),
        "muzero": (10.0, IP),
        "muzero_fixed": (4, {"muzero": 10.0}),
        "tau": (0.0, SECOND | {"arc": 4}),
        "gamma_c": (0.5, IP),
        "gamma_f": (1.0, SECOND | {"arc": 2}),
        "infeas_max": (1, {"reduce_infeas": 1e-3}),
        "reduce_infeas": (1e-3, {"infeas_max": 1}),
    },
    "sbls": COMMON | {
        "error": (0, LOUD | {"preconditioner": 1, "maxit_pcg": 1}),
        "preconditioner": (1, {}),
        "semi_bandwidth": (1, {"preconditioner": 4}),
        "min_diagonal": (9.0, {"preconditioner": 3}),
        "factorization": (3, {}),
        "max_col": (1, {"preconditioner": 3}),
        "itref_max": (0, {}),
        "remove_dependencies": (False, {"A": sp.vstack([J, J[[0]]]), "rhs": np.r_[RHS, RHS[110]]}),
        "perturb_to_make_definite": (False, {"H": -H, "preconditioner": 4}),
        "pivot_tol_for_basis": (1e-3, FULL),
        "find_basis_by_transpose": (False, FULL),
        "check_basis": (False, SKEWED | {"preconditioner": -1, "find_basis_by_transpose": False}),
        "affine": (True, {}),
        "symmetric_linear_solver": ("dense", {}),
        "definite_linear_solver": ("dense", {"preconditioner": 3}),
        "unsymmetric_linear_solver": ("dense", {"preconditioner": -1}),
        "maxit": (1, {"preconditioner": "block"}),
        "maxit_pcg": (1, {"preconditioner": 1}),
        "cpu_time_limit": (0.0, {"preconditioner": 1}),
        "clock_time_limit": (0.0, {"preconditioner": "block"}),
        "progress": (True, {"preconditioner": "block"}),
        "stop_relative": (0.1, {"preconditioner": 1}),
        "stop_absolute": (0.1, {"preconditioner": 1}),
    },
    "wcp": ITERATION | {
        "infinity": (1.0, {}),
        "identical_bounds_tol": (5.0, {}),
        "initial_point": (1, {}),
        "perturbation_strategy": (1, {}),
        "reduce_perturb_factor": (0.5, MAJOR),
        "reduce_perturb_multiplier": (0.5, MAJOR | {"insufficiently_feasible": 9.0}),
        "insufficiently_feasible": (9.0, MAJOR),
        "mu_accept_fraction": (0.999, MAJOR),
        "mu_increase_factor": (1.0, MAJOR),
        "perturb_start": (9.0, {"initial_point": 0}),
        "prfeas": (0.01, {}),
        "dufeas": (9.0, {}),
        "balance_initial_complementarity": (False, {}),
        "mu_target": (9.0, {}),
        "use_corrector": (True, {}),
        "just_feasible": (True, {}),
        "stop_p": (0.0, {}),
        "stop_d": (0.0, {}),
        "stop_c": (0.5, {}),
        "implicit_tol": (1e-5, THIN | {"x0": None}),
        "perturbation_small": (1e-4, THIN | {"x0": None, "c_u": [1e-9, 1], "prfeas": 0.1, "implicit_tol": 1e-5}),
        "feasol": (True, THIN | {"x0": None}),
        "infeas_max": (1, {"required_infeas_reduction": 1e-6}),
        "required_infeas_reduction": (1e-6, {"infeas_max": 1}),
        "remove_dependencies": (False, TWICE | {"x0": None}),
        "record_x_status": (False, {}),
        "record_c_status": (False, {}),
        "factor": (2, {}),
        "max_col": (0, {}),
        "itref_max": (0, {"factor": 2, "symmetric_linear_solver": "superlu"}),
        "symmetric_linear_solver": ("superlu", {}),
        "sbls_control": ({"factorization": 2}, {}),
    },
}  # fmt: skip
# The first two are met whatever their value. The rest act on a factorization, and are tested with it.
ELSEWHERE = {
    "blls": {"stop_p", "stop_c", "rtol", "max_products"},
    "sbls": {"new_h", "new_a", "new_c", "get_norm_residual"},
    "sllsb": {"generate_qplib_file", "rtol", "max_products"},
}


def options(package):
    return declared(getattr(gx, package).Control)


def behaviour(package, arguments, capsys, folder):
    """All that a caller can see of a solve, but for its times."""
    try:
        result = vars(getattr(gx, package).solve(**PROBLEMS[package] | arguments))
        history = [{name: value for name, value in row.items() if name != "time"} for row in result["history"]]
        seen = pickle.dumps(result | {"time": None, "history": history})
    except (gx.InputError, gx.FactorizationError) as error:
        seen = str(error)
    printed = [[line[:30] for line in stream.splitlines()] for stream in capsys.readouterr()]
    return seen, printed, sorted(folder.iterdir())


@pytest.mark.parametrize(("package", "name"), [(package, name) for package in EFFECTS for name in EFFECTS[package]])
def test_a_working_option_changes_what_the_solver_does(package, name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value, others = EFFECTS[package][name]
    plain, again, changed = (behaviour(package, others | extra, capsys, tmp_path) for extra in ({}, {}, {name: value}))
    assert plain == again != changed


@pytest.mark.parametrize("package", EFFECTS)
def test_every_other_option_warns_that_it_has_no_effect(package):
    for name in options(package).keys() - EFFECTS[package].keys() - ELSEWHERE.get(package, set()):
        spec = options(package)[name]
        other = "other" if spec.kind is str else not spec.default if spec.kind is bool else 3 * spec.default + 1
        with pytest.warns(UserWarning, match=f"option {name} has no effect"):
            getattr(gx, package).Control(**{name: other})


def test_keywords_override_a_control_which_is_frozen():
    control = gx.blls.Control(maxit=1, method="interior")
    assert gx.blls.solve(A, B, 0, control=control, maxit=2).iter == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        control.maxit = 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"maxiter": 3}, "did you mean 'maxit'"),
        ({"maxit": 2.5}, "maxit must be of type int"),
        ({"maxit": True}, "maxit must be of type int"),
        ({"maxit": -1}, r"maxit must be in \[0"),
        ({"stop_d": float("nan")}, "stop_d must be in"),
        ({"method": "simplex"}, "one of 'auto'"),
        ({"method": "interior", "cg_maxit": 3}, "belongs to method 'projected_gradient'"),
        ({"control": gx.wcp.Control()}, "must be a blls.Control"),
        ({"preconditioner": 2}, "needs the argument M"),
        ({"M": np.eye(12), "method": "interior"}, "rule out"),
        ({"cold_start": 0}, "needs x_stat"),
        ({"sigma": 1, "weight": 2}, "give only one"),
        ({"callback": 3}, "callable"),
    ],
    ids=str,
)
def test_a_bad_option_is_named(given, message):
    with pytest.raises(gx.InputError, match=message):
        gx.blls.solve(*fit(), **given)
