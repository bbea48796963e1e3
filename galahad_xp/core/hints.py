"""What to tell a caller whose keyword is not ours."""

import difflib
from collections.abc import Iterable
from itertools import product

_SHARED = "callback control backend"
_FIT = f"x_l x_u sigma w x_s L linear least_norm axis x0 {_SHARED}"
ARGUMENTS = {
    "BLLS": f"{_FIT} x_stat M",
    "SLLSB": f"{_FIT} cohort total",
    "CLLS": f"C c_l c_u x_l x_u sigma w x_s L linear axis x0 c_names x_names {_SHARED}",
    "SBLS": f"C D G M_H M_S x0 rhs {_SHARED}",
    "WCP": f"c_l c_u x_l x_u g x0 start axes c_names x_names {_SHARED}",
}

# The words of SciPy, scikit-learn and their kin. Of each list of ours, a package has at most one.
_OURS = {
    "bounds": ("x_l x_u",),
    "lb lower lower_bound xl": ("x_l",),
    "ub upper upper_bound xu": ("x_u",),
    "positive nonneg nonnegative": ("x_l",),
    "weights sample_weight": ("w",),
    "alpha ridge l2 lam lambda_ damp reg": ("sigma",),
    "l1": ("linear",),
    "tol rtol atol gtol tolerance eps": ("stop_d", "stop_abs_d stop_rel_d", "stop_relative stop_absolute"),
    "verbose disp verbosity": ("print_level",),
    "maxiter max_iter max_iters iter_lim": ("maxit",),
    "linear_solver": ("symmetric_linear_solver",),
    "groups labels": ("cohort",),
    "A_eq b_eq": ("c_l c_u", "cohort total"),
    "A_ub b_ub": ("c_u",),
    "constraints": ("C c_l c_u",),
    "c cost": ("g", "linear"),
}
_GENERAL = product(["A_eq", "A_ub", "constraints"], ["BLLS", "SLLSB"])
_MORE = {  # further advice, by the first word of an entry above and the package
    **dict.fromkeys(_GENERAL, " For general linear constraints, use clls.solve."),
    **dict.fromkeys(product(["tol"], ["BLLS", "SLLSB"]), " To stop early at a relative accuracy, use 'rtol'."),
    ("A_eq", "WCP"): " An equality is a row of A whose two bounds are equal.",
    ("A_eq", "BLLS"): " For sums that are fixed, use sllsb.solve, and for any other linear constraints clls.solve.",
    ("A_eq", "CLLS"): " An equality is a row of C whose two bounds are equal.",
    ("A_ub", "CLLS"): " All the rows go into C.",
    ("constraints", "CLLS"): " C may also be a LinearConstraint, or a list of them.",
    ("constraints", "WCP"): " A may be a LinearConstraint.",
    ("A_ub", "WCP"): " All the rows go into A.",
}


def unknown_keyword(name: str, package: str, options: Iterable[str]) -> str:
    """The message, with our word for another library's or else the nearest spelling."""
    known = {*options, *ARGUMENTS.get(package, "").split()}
    if name in known:
        return f"{name!r} is an argument of the call, and not an option"
    words = next((words for words in _OURS if name in words.split()), "")
    ours = next((names.split() for names in _OURS.get(words, ()) if known.issuperset(names.split())), [])
    if not words:  # a misspelling, unless nothing is close
        spellings = {word.lower(): word for word in sorted(known)}
        ours = [spellings[word] for word in difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=0.8)]
    hint = f"; did you mean {' and '.join(map(repr, ours))}?" if ours else f" for {package}."
    return f"unknown option {name!r}{hint}{_MORE.get((words.partition(' ')[0], package), '')}"
