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
    """Which method runs. Setting an option that belongs to a method also selects it."""
    generate_sif_file: bool = option(False, "generate-sif-file")
    """Write the problem to `sif_file_name` before solving it, in the part of SIF that is also QPS."""
    sif_file_name: str = option("SLLSBPROB.SIF", "sif-file-name")
    """Where `generate_sif_file` writes."""
    sif_file_device: int = option(52, "sif-file-device", inert="Python opens files by name")
    """No effect."""


@dataclass(frozen=True, kw_only=True, repr=False)
class GradientOptions(FitOptions):
    """The options of the projected-gradient method."""

    direct_subproblem_solve: bool | None = _gradient(None, "direct-subproblem-solve")
    """Minimize on a face by a factorization, and not by CGLS. None chooses; an operator always uses CGLS."""
    preconditioner: int = _gradient(
        1, "preconditioner", choices=(0, 1, 2), from_galahad=lambda kind: kind if kind in (0, 1) else 2
    )
    """For CGLS and the gradient step: 0 none, 1 the diagonal of the Hessian, 2 the argument `M`."""
    change_max: int | None = _gradient(None, "max-change-to-working-set-for-subspace-solution", least=0)
    """Skip the step on the face if the gradient step changed more bounds than this. None never skips."""
    ratio_cg_vs_sd: int = _gradient(1, "ratio-of-cg-iterations-to-steepest-descent", least=1)
    """The least number of steps on a face for each gradient step."""
    cg_maxit: int = _gradient(1000, "maximum-number-of-cg-iterations-per-iteration")
    """The most CGLS steps in one iteration; negative for n + 1."""
    stop_cg_relative: float | None = _gradient(None, "cg-relative-accuracy-required", least=0, most=1)
    """Stop CGLS when the gradient on the face has fallen by this factor. None stops when the face looks
    wrong."""
    stop_cg_absolute: float = _gradient(0.0, "cg-absolute-accuracy-required", least=0)
    """Stop CGLS, after at least one step, when the norm of the gradient on the face is this small."""
    stabilisation_weight: float = _gradient(0.0, "stabilisation-weight", least=0)
    """Added to the Hessian's diagonal when minimizing on a face. A factorization always has a shift
    relative to that diagonal as well."""
    exact_arc_search: bool = _gradient(False, "exact-arc-search-used")
    """Find a minimizer along the projected arc, and not just a sufficient decrease."""
    advance: bool = _gradient(True, "inexact-arc-search-can-advance")
    """Let the inexact search lengthen its first step."""
    arcsearch_max_steps: int = _gradient(1000, "maximum-number-of-arcsearch-steps")
    """The most trial points in a search after the first; negative for no limit."""
    alpha_initial: float = _gradient(1.0, "initial-arcsearch-stepsize", least=0, strict=True)
    """The first trial step, as a multiple of the best step without bounds."""
    alpha_max: float = _gradient(1e20, "maximum-arcsearch-stepsize", least=0, strict=True)
    """The longest step, in the same unit."""
    alpha_reduction: float = _gradient(0.5, "arcsearch-reduction-factor", least=0, most=1, strict=True)
    """The factor by which the inexact search shortens a step."""
    arcsearch_acceptance_tol: float = _gradient(0.01, "arcsearch-acceptance-tolerance", least=0, most=1, strict=True)
    """The share of the first-order decrease that the inexact search asks for."""


@dataclass(frozen=True, kw_only=True, repr=False)
class InteriorOptions(FitOptions):
    """The options of the interior-point method."""

    arc: int = _interior(1, "arc-used", choices=(1, 2, 3, 4))
    """The residual trajectory: 1 Zhang's, 2 Zhao and Sun's, 3 the first until steps are long and then
    the second, 4 Zhang's with a centring term that is quadratic in the residual."""
    series_order: int = _interior(3, "series-order", least=1, most=20)
    """The order of the series that stands in for the trajectory."""
    puiseux: bool = _interior(False, "puiseux-series")
    """Expand in the square root of the residual (Puiseux), and not in the residual (Taylor)."""
    every_order: bool = _interior(False, "try-every-order-of-series")
    """Search along every truncation of the series, and take the best."""
    indicator_type: int | None = _interior(None, "indicator-type-used", choices=(1, 2, 3))
    """A bound is taken as active if its slack is at most: 1 `indicator_tol_p`, 2 `indicator_tol_pd` times
    its dual variable, 3 `indicator_tol_tapia` times the slack before. None: if the slack fell faster than
    the dual variable."""
    indicator_tol_p: float = _interior(6e-6, "primal-indicator-tolerance", least=0)
    """See `indicator_type`, which it sets to 1 if that is None."""
    indicator_tol_pd: float = _interior(1.0, "primal-dual-indicator-tolerance", least=0)
    """See `indicator_type`, which it sets to 2 if that is None."""
    indicator_tol_tapia: float = _interior(0.9, "tapia-indicator-tolerance", least=0)
    """See `indicator_type`, which it sets to 3 if that is None."""
    mu_pounce: float | None = _interior(None, "required-barrier-value-before-pounce", least=0)
    """Pounce on the predicted active set once the barrier parameter is below this. None pounces when
    the prediction has settled."""
    crossover: bool = _interior(True, "cross-over-solution")
    """Finish on the exact active set. Without it, the answer is the last iterate or pounce."""
    feasol: bool = _interior(False, "move-final-solution-onto-bound")
    """Without `crossover`, still move the variables that look active onto their bounds."""
    just_feasible: bool = _interior(False, "just-find-feasible-point")
    """Stop at the first feasible point."""
    stop_abs_p: float | None = _interior(None, "absolute-primal-accuracy", least=0)
    """The accuracy of the cohorts' sums at which the interior iteration may stop."""
    stop_rel_p: float | None = _interior(None, "relative-primal-accuracy", least=0)
    """The same, relative to 1. The larger of the two holds."""
    stop_abs_c: float | None = _interior(None, "absolute-complementary-slackness-accuracy", least=0)
    """The largest product x_j z_j at which the interior iteration may stop."""
    stop_rel_c: float | None = _interior(None, "relative-complementary-slackness-accuracy", least=0)
    """The same, relative to the objective. The larger of the two holds."""
    prfeas: float | None = _interior(None, "mininum-initial-primal-feasibility", least=0, strict=True)
    """The least distance of the starting point from its bounds. None starts well inside the region."""
    dufeas: float | None = _interior(None, "mininum-initial-dual-feasibility", least=0, strict=True)
    """The least starting value of a dual variable. None follows the scale of the gradient."""
    balance_initial_complentarity: bool = _interior(
        False, "balance-initial-complentarity", "balance-initial-complementarity"
    )
    """Start with all the products x_j z_j equal."""
    muzero: float = _interior(-1.0, "initial-barrier-parameter")
    """The barrier parameter that the first iterations aim at, if positive."""
    muzero_fixed: int = _interior(1, "barrier-fixed-until-iteration", least=0)
    """For how many iterations `muzero` holds."""
    tau: float = _interior(1.0, "feasibility-vs-complementarity-weight", least=0)
    """The weight of infeasibility beside complementarity in judging a step. Both are relative to their
    starting values."""
    gamma_c: float = _interior(1e-5, "balance-complementarity-factor", "balance-complentarity-factor", least=0, most=1)
    """No product x_j z_j may fall below this share of their mean."""
    gamma_f: float = _interior(1e-5, "balance-feasibility-factor", least=0, most=1)
    """Complementarity may not fall below this share of the infeasibility, each relative to its start."""
    infeas_max: int = _interior(200, "maximum-poor-iterations-before-infeasible", least=1)
    """Give up after so many iterations that together gain less than `reduce_infeas`. If neither is set and
    QR factorizations can take over, 8 iterations must gain half."""
    reduce_infeas: float = _interior(0.99, "poor-iteration-tolerance", least=0, most=1)
    """See `infeas_max`."""
