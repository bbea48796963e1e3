"""WCP's options."""

from dataclasses import dataclass

from galahad_xp import sbls
from galahad_xp.core.options import IterationOptions, defaults, option


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(IterationOptions):
    """The options of `wcp.solve`, under the names of GALAHAD's specification."""

    _package = "WCP"

    initial_point: int | None = option(None, "initial-point-used", choices=(0, 1, 2))
    """0 moves `x0` inside its bounds. 1 moves it onto the equalities and relaxes each bound as far as it needs,
    and 2 relaxes all alike. None is 2, or 0 if `perturb_start` is given or nothing may be relaxed."""
    perturbation_strategy: int | None = option(None, "perturbation-strategy", most=4)
    """How the relaxed bounds are tightened. 0 or less relaxes none. 1 centres, then takes a share of each
    slack; 2 also restores the bounds that hold; 3 and 4 are 1 and 2 with a growing share. None tightens within
    each Newton step, unless one of the next five options is given, which selects 2."""
    reduce_perturb_factor: float = option(0.25, "reduce-perturbation-factor", method="major")
    """The share of a slack that is left after tightening. Outside (0, 1) it is reset to the default."""
    reduce_perturb_multiplier: float = option(0.01, "reduce-perturbation-multiplier", method="major")
    """The factor on the perturbation of a bound that barely holds. Outside (0, 1) it is reset to the default."""
    insufficiently_feasible: float | None = option(None, "insufficiently-feasible-tolerance", method="major")
    """A slack up to this barely holds. None, or a value that is not positive, is 1e-4 in the problem's scale."""
    mu_accept_fraction: float = option(0.5, "target-barrier-accept-fraction", most=1, method="major")
    """Tighten once every product of a slack and its dual variable is within this factor of its target. A value
    that is not positive is reset to the default."""
    mu_increase_factor: float = option(2.0, "increase-barrier-parameter-by", method="major")
    """The factor, at least 1, on the targets of the bounds that are still relaxed. They return to `mu_target`
    at the end."""
    perturb_start: float = option(-1.0, "initial-bound-perturbation")
    """For initial point 0: how far the bounds are relaxed, if positive."""
    prfeas: float | None = option(None, "mininum-initial-primal-feasibility", least=0, strict=True)
    """The least slack at the start. None follows the scale of the problem."""
    dufeas: float | None = option(None, "mininum-initial-dual-feasibility", least=0, strict=True)
    """The dual variables at the start, unless they are balanced. None is 1."""
    balance_initial_complementarity: bool | None = option(None, "balance-initial-complementarity")
    """Start with every product on its target. None does so unless `dufeas` is given."""
    mu_target: float = option(-1.0, "target-barrier-parameter")
    """The target of every product, if positive. Otherwise it is 1 for g = 0, and follows the scale of g."""
    use_corrector: bool = option(False, "use-corrector-step")
    """Add a second-order term to each Newton step."""
    just_feasible: bool = option(False, "just-find-feasible-point")
    """Stop at the first point of the relative interior whose dual variables fit g, without centring it."""
    stop_p: float | None = option(None, "primal-accuracy-required", least=0)
    """The largest entry of A x - c. None is 1e-9 of the terms that make it."""
    stop_d: float | None = option(None, "dual-accuracy-required", least=0)
    """The largest entry of g - A'y - z. None is 1e-9 of the terms that make it."""
    stop_c: float | None = option(None, "complementary-slackness-accuracy-required", least=0)
    """The largest distance of a product from its target. None is 1e-7 of the target."""
    implicit_tol: float | None = option(None, "implicit-variable-tolerance", least=0)
    """Also mark as implicit equalities the sides whose slack ends below this."""
    perturbation_small: float = option(-1.0, "perturbation-small")
    """If positive: once no perturbation is larger, fix the sides that still look flat without waiting for proof."""
    feasol: bool = option(False, "move-final-solution-onto-bound")
    """Move the variables that are within `implicit_tol` (6e-6 if None) of a bound onto it."""
    infeas_max: int = option(200, "maximum-poor-iterations-before-infeasible", least=1)
    """Give up, with status -17, after so many iterations that together gain less than
    `required_infeas_reduction`."""
    required_infeas_reduction: float = option(0.99, "required-infeasibility-reduction", least=0, most=1)
    """See `infeas_max`."""
    remove_dependencies: bool = option(True, "remove-linear-dependencies")
    """Find the equality rows that depend on others, mark them 4 and give them no multiplier."""
    record_x_status: bool = option(True, "record-x-status")
    """Without it, `x_stat` is None."""
    record_c_status: bool = option(True, "record-c-status")
    """Without it, `c_stat` is None."""
    factor: int = option(0, "factorization-used", choices=(0, 1, 2))
    """The form of the Newton equations: 0 automatic, 1 Schur complement, 2 augmented."""
    max_col: int | None = option(None, "maximum-column-nonzeros-in-schur-complement", least=0)
    """The most nonzeros in a column of A that the Schur complement allows. None goes by its estimated size."""
    itref_max: int = option(10, "maximum-refinements", least=0)
    """The most refinement steps in a solve."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes the Newton equations."""
    sbls_control: sbls.Control = option(defaults(sbls.Control))
    """SBLS's options, as a `Control` or a dict. Those that stand for the last four count here."""
    alpha_scale: float = option(0.01, "alpha-scaling-tolerance", inert="the search for dependent rows equilibrates A")
    """No effect."""
    pivot_tol: float = option(-1.0, "pivot-tolerance-used", inert="pivots are regularized, not chosen by size")
    """No effect."""
    restore_problem: int = option(2, "restore-problem-on-output", inert="the arguments are never changed")
    """No effect."""
    treat_zero_bounds_as_general: bool = option(False, "treat-zero-bounds-as-general", inert="all bounds are general")
    """No effect."""
