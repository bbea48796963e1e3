"""WCP's options."""

from dataclasses import dataclass

from galahad_xp import sbls
from galahad_xp.core.options import IterationOptions, defaults, option


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(IterationOptions):
    """The options of `wcp.solve`, under the names of GALAHAD's specification.

    WCP relaxes ("perturbs") the bounds until the start is inside them, and tightens them again as it goes. A slack is
    the distance from a bound. At the centre, each slack times its dual variable equals one target.
    """

    _package = "WCP"

    initial_point: int | None = option(None, "initial-point-used", choices=(0, 1, 2))
    """How to start. 0 moves `x0` inside its bounds. 1 moves it onto the equalities and relaxes each bound as far as it
    needs, and 2 relaxes all alike. None is 2, or 0 if `perturb_start` is given or nothing may be relaxed."""
    perturbation_strategy: int | None = option(None, "perturbation-strategy", most=4)
    """How the relaxed bounds are tightened. None does so within each Newton step. 1 centres the point, then moves
    each relaxed bound part of the way to it; 2 also restores the bounds that the point meets; 3 and 4 are 1 and 2 with
    a growing part; 0 or less relaxes none. Giving an option of strategies 1 to 4 turns None into 2."""
    reduce_perturb_factor: float = option(0.25, "reduce-perturbation-factor", method="major")
    """For strategies 1 to 4: the share of the distance to a relaxed bound that is left after tightening it.
    Outside (0, 1) it is reset to the default."""
    reduce_perturb_multiplier: float = option(0.01, "reduce-perturbation-multiplier", method="major")
    """For strategies 2 and 4: the share of its relaxation that a bound keeps if the point only barely meets it.
    Outside (0, 1) it is reset to the default."""
    insufficiently_feasible: float | None = option(None, "insufficiently-feasible-tolerance", method="major")
    """For strategies 2 and 4: a point within this distance of a bound only barely meets it. None, or a value that is
    not positive, is 1e-4 in the problem's scale."""
    mu_accept_fraction: float = option(0.5, "target-barrier-accept-fraction", most=1, method="major")
    """For strategies 1 to 4: tighten once every product of a slack and its dual variable is within this factor of its
    target. A value that is not positive is reset to the default."""
    mu_increase_factor: float = option(2.0, "increase-barrier-parameter-by", method="major")
    """For strategies 1 to 4: each tightening multiplies the targets of the bounds that are still relaxed by this, if
    it is above 1. They return to `mu_target` at the end."""
    perturb_start: float = option(-1.0, "initial-bound-perturbation")
    """If positive, how far every bound is relaxed at the start. It goes with `initial_point` 0."""
    prfeas: float | None = option(None, "mininum-initial-primal-feasibility", least=0, strict=True)
    """The least distance of the starting point from its (relaxed) bounds. None follows the scale of the problem."""
    dufeas: float | None = option(None, "mininum-initial-dual-feasibility", least=0, strict=True)
    """The starting value of the dual variables, unless `balance_initial_complementarity` sets them. None is 1."""
    balance_initial_complementarity: bool | None = option(None, "balance-initial-complementarity")
    """Start each dual variable at `mu_target` divided by its slack. None does so unless `dufeas` is given."""
    mu_target: float = option(-1.0, "target-barrier-parameter")
    """If positive, the value that each slack times its dual variable should reach. The smaller it is, the more g
    draws the point from the centre. Otherwise it is 1 for g = 0, and follows the scale of g."""
    use_corrector: bool = option(False, "use-corrector-step")
    """Add a second-order term to each Newton step."""
    just_feasible: bool = option(False, "just-find-feasible-point")
    """Stop at the first interior point whose dual variables fit g, without centring it."""
    stop_p: float | None = option(None, "primal-accuracy-required", least=0)
    """The largest error allowed in a constraint, A x - c. None is 1e-9 of the size of its terms."""
    stop_d: float | None = option(None, "dual-accuracy-required", least=0)
    """The largest error allowed in a dual equation, g - A'y - z. None is 1e-9 of the size of its terms."""
    stop_c: float | None = option(None, "complementary-slackness-accuracy-required", least=0)
    """How far a slack times its dual variable may end from its target. None is 1e-7 of the target."""
    implicit_tol: float | None = option(None, "implicit-variable-tolerance", least=0)
    """Also mark as on a bound, in `x_stat` and `c_stat`, whatever ends within this distance of one."""
    perturbation_small: float = option(-1.0, "perturbation-small")
    """If positive: once no bound is relaxed by more than this, those that still seem to leave no room become
    equalities, without waiting for a proof."""
    feasol: bool = option(False, "move-final-solution-onto-bound")
    """Move the variables that are within `implicit_tol` (6e-6 if None) of a bound onto it."""
    infeas_max: int = option(200, "maximum-poor-iterations-before-infeasible", least=1)
    """Give up, with `STEP_TOO_SMALL`, after so many iterations in a row without progress, as
    `required_infeas_reduction` defines it."""
    required_infeas_reduction: float = option(0.99, "required-infeasibility-reduction", least=0, most=1)
    """The error must fall below this share of its earlier value to count as progress for `infeas_max`."""
    remove_dependencies: bool = option(True, "remove-linear-dependencies")
    """Find the equality rows that depend on others, mark them 4 in `c_stat` and give them no multiplier."""
    record_x_status: bool = option(True, "record-x-status")
    """Return `x_stat`, which tells the variables that are always on a bound. Otherwise it is None."""
    record_c_status: bool = option(True, "record-c-status")
    """Return `c_stat`, which tells the constraints that are always on a bound. Otherwise it is None."""
    factor: int = option(0, "factorization-used", choices=(0, 1, 2))
    """How the linear system of each step is factorized: 0 automatic, 1 reduced to one equation for each constraint
    (the Schur complement), 2 whole (augmented). 1 gives way to 2 if a variable has no bounds, or only very distant
    ones."""
    max_col: int | None = option(None, "maximum-column-nonzeros-in-schur-complement", least=0)
    """If a column of A has more nonzeros than this, `factor` 2 is used, since the Schur complement would fill in.
    None goes by its estimated size."""
    itref_max: int = option(10, "maximum-refinements", least=0)
    """The most steps of iterative refinement for each linear system."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes the linear systems, by the names that SBLS takes."""
    sbls_control: sbls.Control = option(defaults(sbls.Control))
    """Another way to give `factor`, `max_col`, `itref_max` and `symmetric_linear_solver`: as SBLS's options, in an
    `sbls.Control` or a dict."""
    alpha_scale: float = option(0.01, "alpha-scaling-tolerance", inert="the search for dependent rows equilibrates A")
    """No effect."""
    pivot_tol: float = option(-1.0, "pivot-tolerance-used", inert="pivots are regularized, not chosen by size")
    """No effect."""
    restore_problem: int = option(2, "restore-problem-on-output", inert="the arguments are never changed")
    """No effect."""
    treat_zero_bounds_as_general: bool = option(False, "treat-zero-bounds-as-general", inert="all bounds are general")
    """No effect."""
