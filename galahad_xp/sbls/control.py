"""SBLS's options."""

from dataclasses import dataclass

from galahad_xp.core.options import CommonOptions, option

_NAMES = ("auto", "identity", "exact", "diagonal", "band", "given")


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(CommonOptions):
    """The options of `sbls.factorize` and `sbls.solve`, under the names of GALAHAD's specification."""

    _package = "SBLS"
    _in_every_specfile = ("preconditioner",)  # so that, as in GALAHAD, no other line chooses it

    preconditioner: int = option(0, "preconditioner-used", choices=(0, 1, 2, 3, 4, 5, 11, 12, -1, -2), names=_NAMES)
    """G: 1 the identity, 2 H, 3 H's diagonal, 4 a band of H, 5 the argument `D`. With block 1 the basis of
    A: 11 H's block 22, 12 all but H's block 11, -1 the identity in block 22, -2 as 11; the negative ones are
    factorized implicitly. 0 is H, unless `D`, `semi_bandwidth` or `min_diagonal` is given in Python. 0 to 5 also
    have names: "auto", "identity", "exact", "diagonal", "band" and "given"."""
    semi_bandwidth: int = option(5, "semi-bandwidth-for-band-preconditioner", least=0)
    """The band of preconditioner 4."""
    min_diagonal: float = option(1e-5, "minimum-diagonal", least=0)
    """The least entry of preconditioner 3."""
    factorization: int = option(0, "factorization-used", choices=(0, 1, 2, 3))
    """The form: 0 automatic, 1 Schur complement, 2 augmented, 3 null-space. A form that does not apply gives
    way to the augmented one, and the result says so."""
    max_col: int | None = option(None, "maximum-column-nonzeros-in-schur-complement", least=0)
    """The most nonzeros in a column of A that the Schur complement allows. None is 35 for a large sparse A,
    and otherwise no limit."""
    itref_max: int | None = option(None, "maximum-refinements", least=0)
    """The most refinement steps in a solve. None goes on while they help, up to 30."""
    new_h: int = option(1, "has-h-changed", choices=(0, 1, 2))
    """For `update`: 0 does not read H, 1 reuses the analysis if H's pattern allows, 2 analyses afresh."""
    new_a: int = option(1, "has-a-changed", choices=(0, 1, 2))
    """The same for A."""
    new_c: int = option(1, "has-c-changed", choices=(0, 1, 2))
    """The same for C."""
    remove_dependencies: bool = option(True, "remove-linear-dependencies")
    """Remove the rows of [A, -C] that depend on others, whose y is then zero. Otherwise they are only counted."""
    perturb_to_make_definite: bool = option(True, "perturb-to-make-+ve-definite")
    """Add to G's diagonal if K is singular or has the wrong inertia. Otherwise that raises."""
    pivot_tol_for_basis: float = option(0.5, "pivot-tolerance-used-for-basis", least=0, most=1)
    """The least size of a pivot of the basis, relative to the largest on offer."""
    find_basis_by_transpose: bool = option(True, "find-basis-by-transpose")
    """Find the basis by elimination on A'. Otherwise match each row of A to a large entry, which is quicker
    but blind to cancellation."""
    check_basis: bool = option(True, "check-for-reliable-basis")
    """Look for a better basis if the first is ill-conditioned."""
    affine: bool = option(False, "affine-constraints")
    """The second block of every right-hand side is zero, and may be left out."""
    get_norm_residual: bool = option(False, "get-norm-residual")
    """Keep the largest residual of each solve in `norm_residual`."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library for indefinite matrices."""
    definite_linear_solver: str = option("auto", "definite-linear-equation-solver")
    """The library for definite matrices. "auto" follows `symmetric_linear_solver`."""
    unsymmetric_linear_solver: str = option("auto", "unsymmetric-linear-equation-solver")
    """The library for the basis: "superlu" or "dense"."""
    maxit_pcg: int = option(1000, "maximum-pcg-iterations", least=0)
    """For `sbls.solve`: the iteration limit."""
    stop_relative: float = option(1e-10, "relative-accuracy", least=0)
    """For `sbls.solve`: the norm of the scaled residual, relative to that of the right-hand side. Each row
    must also hold to ten times this, beside its own terms."""
    stop_absolute: float = option(0.0, "absolute-accuracy", least=0)
    """For `sbls.solve`: a norm of the residual that is also enough."""
