"""The options of the engine's methods. BLLS offers the first record and SLLSB the second."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from galahad_xp.core.options import IterationOptions, option

_gradient: Any = partial(option, method="projected_gradient")
_interior: Any = partial(option, method="interior")


@dataclass(frozen=True, kw_only=True, repr=False)
class FitOptions(IterationOptions):
    """What both least-squares packages have."""

    method: str = option(
        "auto", "method", choices=("auto", "projected_gradient", "active_set", "interior"), from_galahad=str.lower
    )
    """Which method runs: "auto" chooses from the sizes, or "projected_gradient", "active_set" or "interior". Setting an
    option that belongs to a method also selects it."""
    generate_sif_file: bool = option(False, "generate-sif-file")
    """Before solving, write the problem to `sif_file_name` as QPS, a text format for quadratic programs that is part of
    the Standard Input Format (SIF)."""
    sif_file_name: str = option("SLLSBPROB.SIF", "sif-file-name")
    """The file to which `generate_sif_file` writes the problem."""
    sif_file_device: int = option(52, "sif-file-device", inert="Python opens files by name")
    """No effect."""


@dataclass(frozen=True, kw_only=True, repr=False)
class EarlyOptions(FitOptions):
    """Two ways to stop early, for large fits."""

    rtol: float | None = option(None, "relative-projected-gradient-required", least=0, most=1)
    """Stop once the projected gradient is this share of what it is at the feasible point nearest zero, both in its norm
    and in its largest entry. With None, or less than 1e-10, the usual test holds."""
    max_products: int | None = option(None, "maximum-number-of-products", least=1)
    """The most products with A and A', all told. A is then used through its products alone, as an operator is."""


@dataclass(frozen=True, kw_only=True, repr=False)
class GradientOptions(FitOptions):
    """The options of the projected-gradient method."""

    direct_subproblem_solve: bool | None = _gradient(None, "direct-subproblem-solve")
    """How to solve for the variables that are on no bound: True by a factorization, False by conjugate gradients. None
    chooses. An operator always gets conjugate gradients."""
    preconditioner: int = _gradient(
        1, "preconditioner", choices=(0, 1, 2), from_galahad=lambda kind: kind if kind in (0, 1) else 2
    )
    """What speeds up conjugate gradients: 0 nothing, 1 scaling the columns of A to one length, 2 the argument `M`."""
    change_max: int | None = _gradient(None, "max-change-to-working-set-for-subspace-solution", least=0)
    """Put off solving for the variables that are on no bound if the gradient step has just moved more than this many
    onto or off a bound. None never does."""
    ratio_cg_vs_sd: int = _gradient(1, "ratio-of-cg-iterations-to-steepest-descent", least=1)
    """Take a gradient step, which lets variables leave their bounds, only once in this many iterations, or when
    progress stops."""
    cg_maxit: int = _gradient(1000, "maximum-number-of-cg-iterations-per-iteration")
    """The most conjugate-gradient steps in one iteration. If negative, one more than the number of variables."""
    stop_cg_relative: float | None = _gradient(None, "cg-relative-accuracy-required", least=0, most=1)
    """Stop conjugate gradients when the gradient has fallen by this factor. None stops them once more is to be gained
    by changing which variables are on a bound."""
    stop_cg_absolute: float = _gradient(0.0, "cg-absolute-accuracy-required", least=0)
    """Stop conjugate gradients, after at least one step, when the norm of the gradient is this small."""
    stabilisation_weight: float = _gradient(0.0, "stabilisation-weight", least=0)
    """Added to the diagonal of A'WA in computing a step. It damps the steps, and leaves the objective as it is."""
    exact_arc_search: bool = _gradient(False, "exact-arc-search-used")
    """Search for a minimum along each step as the bounds bend it (the arc), and not just for a sufficient decrease."""
    advance: bool = _gradient(True, "inexact-arc-search-can-advance")
    """Let the search for a step length try longer steps than its first, unless `exact_arc_search` is on."""
    arcsearch_max_steps: int = _gradient(1000, "maximum-number-of-arcsearch-steps")
    """The most step lengths that one search tries after its first. If negative, there is no limit."""
    alpha_initial: float = _gradient(1.0, "initial-arcsearch-stepsize", least=0, strict=True)
    """The first step length to try, as a multiple of the one that would be best without bounds."""
    alpha_max: float = _gradient(1e20, "maximum-arcsearch-stepsize", least=0, strict=True)
    """The longest step length to try, as a multiple of the one that would be best without bounds."""
    alpha_reduction: float = _gradient(0.5, "arcsearch-reduction-factor", least=0, most=1, strict=True)
    """The factor by which a step is shortened if it does not lower the objective enough."""
    arcsearch_acceptance_tol: float = _gradient(0.01, "arcsearch-acceptance-tolerance", least=0, most=1, strict=True)
    """Accept a step if the objective falls by this share of what its gradient predicts."""


@dataclass(frozen=True, kw_only=True, repr=False)
class InteriorOptions(FitOptions):
    """The options of the interior-point method."""

    arc: int = _interior(1, "arc-used", choices=(1, 2, 3, 4))
    """The curve that each step follows towards the solution: 1 Zhang's, 2 Zhao and Sun's, 3 the first until steps are
    long and then the second, 4 Zhang's with a pull away from the bounds that fades along the step."""
    series_order: int = _interior(3, "series-order", least=1, most=20)
    """The order of the power series that approximates the curve to the solution. Each order costs one linear solve.
    Arc 4 takes at least 2."""
    puiseux: bool = _interior(False, "puiseux-series")
    """Approximate the curve to the solution by a Puiseux (square-root) series, and not a Taylor series. It stays
    accurate where a variable and its dual variable are both zero."""
    every_order: bool = _interior(False, "try-every-order-of-series")
    """Try the series of every order up to `series_order` in each step, and take the best."""
    indicator_type: int | None = _interior(None, "indicator-type-used", choices=(1, 2, 3))
    """How to predict that a variable will end on a bound. Its distance from it is at most: 1 `indicator_tol_p`, 2
    `indicator_tol_pd` times its dual variable, 3 `indicator_tol_tapia` times its last distance. None: that distance
    fell faster than the dual variable."""
    indicator_tol_p: float = _interior(6e-6, "primal-indicator-tolerance", least=0)
    """Predict that a variable ends on a bound if it is this near. Sets `indicator_type` to 1 if that is None."""
    indicator_tol_pd: float = _interior(1.0, "primal-dual-indicator-tolerance", least=0)
    """Predict that a variable ends on a bound if its distance is at most this times its dual variable. Sets
    `indicator_type` to 2 if that is None."""
    indicator_tol_tapia: float = _interior(0.9, "tapia-indicator-tolerance", least=0)
    """Predict that a variable ends on a bound if a step leaves at most this share of its distance. Sets
    `indicator_type` to 3 if that is None."""
    mu_pounce: float | None = _interior(None, "required-barrier-value-before-pounce", least=0)
    """Once the mean product of a variable and its dual variable is below this, try to finish at once: put the variables
    predicted to end on a bound there, and solve for the rest. None tries when the prediction has settled."""
    crossover: bool = _interior(True, "cross-over-solution")
    """After the interior-point method, go on to a solution whose variables are exactly on their bounds or clear of
    them. Without it, those that should be zero may be slightly positive."""
    feasol: bool = _interior(False, "move-final-solution-onto-bound")
    """With `crossover` off, still move the variables that are predicted to end on a bound onto it."""
    just_feasible: bool = _interior(False, "just-find-feasible-point")
    """Stop at the first point that meets the bounds and the sums, whatever its objective."""
    stop_abs_p: float | None = _interior(None, "absolute-primal-accuracy", least=0)
    """The error in each cohort's sum at which the interior-point method may stop."""
    stop_rel_p: float | None = _interior(None, "relative-primal-accuracy", least=0)
    """The error in each cohort's sum, relative to 1, at which the interior-point method may stop. The larger of this
    and `stop_abs_p` holds."""
    stop_abs_c: float | None = _interior(None, "absolute-complementary-slackness-accuracy", least=0)
    """The interior-point method may stop when no variable's distance from a bound, times its dual variable, is larger
    than this."""
    stop_rel_c: float | None = _interior(None, "relative-complementary-slackness-accuracy", least=0)
    """As `stop_abs_c`, but relative to the objective. The larger of the two holds."""
    prfeas: float | None = _interior(None, "mininum-initial-primal-feasibility", least=0, strict=True)
    """The least distance of the starting point from its bounds. None starts well inside them."""
    dufeas: float | None = _interior(None, "mininum-initial-dual-feasibility", least=0, strict=True)
    """The least starting value of a dual variable, the multiplier of a bound. None follows the scale of the
    gradient."""
    balance_initial_complentarity: bool = _interior(
        False, "balance-initial-complentarity", "balance-initial-complementarity"
    )
    """Start with the product of each variable and its dual variable the same."""
    muzero: float = _interior(-1.0, "initial-barrier-parameter")
    """If positive, the product of each variable and its dual variable (the barrier parameter) that the first iterations
    aim at."""
    muzero_fixed: int = _interior(1, "barrier-fixed-until-iteration", least=0)
    """The number of iterations that aim at `muzero`."""
    tau: float = _interior(1.0, "feasibility-vs-complementarity-weight", least=0)
    """In judging a step, the weight of the error in the sums and the gradient equations, beside the mean product of a
    variable and its dual variable. Both are relative to their starting values."""
    gamma_c: float = _interior(1e-5, "balance-complementarity-factor", "balance-complentarity-factor", least=0, most=1)
    """No product of a variable and its dual variable may fall below this share of their mean, so that no variable nears
    its bound too early."""
    gamma_f: float = _interior(1e-5, "balance-feasibility-factor", least=0, most=1)
    """The mean product of a variable and its dual variable may not fall below this share of the error in the sums and
    the gradient equations. Both are relative to their starting values."""
    infeas_max: int = _interior(200, "maximum-poor-iterations-before-infeasible", least=1)
    """The interior-point method gives up if so many iterations do not cut its error by the factor `reduce_infeas`. If
    neither is set and QR factorizations can take over, 8 iterations must halve it."""
    reduce_infeas: float = _interior(0.99, "poor-iteration-tolerance", least=0, most=1)
    """The factor by which the interior-point method must cut its error within `infeas_max` iterations."""
