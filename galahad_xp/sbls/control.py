"""SBLS's options."""

from dataclasses import dataclass

from galahad_xp.core.options import CommonOptions, option

_NAMES = ("auto", "identity", "exact", "diagonal", "band", "given", "block")
LIMITS = ("maxit", "cpu_time_limit", "clock_time_limit", "progress")
FOR_ITERATION = {*LIMITS, "maxit_pcg", "stop_relative", "stop_absolute"}  # only `sbls.solve` has a use for these
FOR_FACTORS = set(  # and only a `Factorization` for these
    "semi_bandwidth min_diagonal factorization max_col itref_max remove_dependencies perturb_to_make_definite "
    "pivot_tol_for_basis find_basis_by_transpose check_basis symmetric_linear_solver definite_linear_solver "
    "unsymmetric_linear_solver".split()
)
ROW_SLACK = 10  # times `stop_relative`, for a single row beside its own terms


@dataclass(frozen=True, kw_only=True, repr=False)
class Control(CommonOptions):
    """The options of `sbls.factorize` and `sbls.solve`, under the names of GALAHAD's specification.

    The matrix that is factorized is [[G, A'], [A, -C]], where G is H or a cheaper stand-in for it. A basis is a set of
    columns of A that make an invertible matrix.
    """

    _package = "SBLS"
    _in_every_specfile = ("preconditioner",)  # so that, as in GALAHAD, no other line chooses it

    preconditioner: int = option(0, "preconditioner-used", choices=(0, 1, 2, 3, 4, 5, 6, 11, 12, -1, -2), names=_NAMES)
    """The matrix G that stands in for H: "identity" (1), H itself or "exact" (2), its "diagonal" (3), a "band" of it
    (4), or one that is "given" as `G` or by its diagonal `D` (5). "block" (6) is for `sbls.solve`, which then
    factorizes nothing and iterates by MINRES. "auto" (0) is H, unless `G`, `D`, `M_H`, `M_S`, `semi_bandwidth` or
    `min_diagonal` is given in Python. The rest split the variables into a basis of A (block 1) and the others (block
    2): 11 keeps H's block 22, 12 all but its block 11, and -1 is the identity in block 22. -2 is as 11, but like -1
    factorizes only the basis and that block."""
    semi_bandwidth: int = option(5, "semi-bandwidth-for-band-preconditioner", least=0)
    """For `preconditioner="band"`: how many diagonals of H are kept on each side of the main one."""
    min_diagonal: float = option(1e-5, "minimum-diagonal", least=0)
    """For `preconditioner="diagonal"`: smaller entries of H's diagonal are raised to this."""
    factorization: int = option(0, "factorization-used", choices=(0, 1, 2, 3))
    """What is factorized: 0 automatic, 1 the Schur complement C + A G^-1 A' (for a diagonal G), 2 the whole
    "augmented" matrix, 3 G on the null space of A (for C = 0). A choice that does not apply gives way to 2, and the
    result says so."""
    max_col: int | None = option(None, "maximum-column-nonzeros-in-schur-complement", least=0)
    """If a column of A has more nonzeros than this, the Schur complement would fill in and is not used. None is 35 for
    a large sparse A, and otherwise no limit."""
    itref_max: int | None = option(None, "maximum-refinements", least=0)
    """The most steps of iterative refinement in a solve. None goes on while they help, up to 30."""
    new_h: int = option(1, "has-h-changed", choices=(0, 1, 2))
    """What `update` does with a new H: 0 ignores it, 1 keeps the ordering if its nonzeros allow, 2 starts afresh."""
    new_a: int = option(1, "has-a-changed", choices=(0, 1, 2))
    """What `update` does with a new A: 0 ignores it, 1 keeps the ordering if its nonzeros allow, 2 starts afresh."""
    new_c: int = option(1, "has-c-changed", choices=(0, 1, 2))
    """What `update` does with a new C: 0 ignores it, 1 keeps the ordering if its nonzeros allow, 2 starts afresh."""
    remove_dependencies: bool = option(True, "remove-linear-dependencies")
    """Remove the rows of [A, -C] that depend on others, whose y is then zero. Otherwise they are only counted."""
    perturb_to_make_definite: bool = option(True, "perturb-to-make-+ve-definite")
    """If G is not positive definite on the null space of the constraints, add to its diagonal until it is. If false,
    such a G raises `FactorizationError`."""
    pivot_tol_for_basis: float = option(0.5, "pivot-tolerance-used-for-basis", least=0, most=1)
    """In the search for a basis (an invertible set of A's columns), the least size of a pivot relative to the largest
    on offer. A larger value is more stable, and a smaller one keeps more sparsity."""
    find_basis_by_transpose: bool = option(True, "find-basis-by-transpose")
    """Find a basis of A by Gaussian elimination on its transpose. If false, match each row of A to a large entry,
    which is quicker but blind to cancellation."""
    check_basis: bool = option(True, "check-for-reliable-basis")
    """Look for a better basis of A if the first is ill-conditioned."""
    affine: bool = option(False, "affine-constraints")
    """Promise that the constraints' part of every right-hand side (its last m entries) is zero. It may be left out."""
    get_norm_residual: bool = option(False, "get-norm-residual")
    """Keep the largest residual of each solve in `norm_residual`."""
    symmetric_linear_solver: str = option("auto", "symmetric-linear-equation-solver")
    """The library that factorizes indefinite matrices, such as "dense", "qdldl", "rslab" or "superlu"."""
    definite_linear_solver: str = option("auto", "definite-linear-equation-solver")
    """The library that factorizes positive definite matrices. "auto" follows `symmetric_linear_solver`."""
    unsymmetric_linear_solver: str = option("auto", "unsymmetric-linear-equation-solver")
    """The library that factorizes a basis of A: "superlu" or "dense"."""
    maxit: int | None = option(None, "maximum-number-of-iterations", least=0)
    """The most iterations of `sbls.solve`, after which it ends with `ITERATION_LIMIT`. None is `maxit_pcg`."""
    maxit_pcg: int = option(1000, "maximum-pcg-iterations", least=0)
    """GALAHAD's name for `maxit`, which overrides it."""
    stop_relative: float = option(1e-10, "relative-accuracy", least=0)
    """An iteration stops once the scaled residual is this share of the right-hand side, in norm, and each equation
    holds to ten times this share of the size of its terms."""
    stop_absolute: float = option(0.0, "absolute-accuracy", least=0)
    """An iteration also stops once the norm of the residual is at most this."""
    cpu_time_limit: float = option(-1.0, "maximum-cpu-time-limit")
    """The most seconds of processor time, after which an iteration ends with `TIME_LIMIT`; negative for no limit."""
    clock_time_limit: float = option(-1.0, "maximum-clock-time-limit")
    """The most seconds of elapsed time, after which an iteration ends with `TIME_LIMIT`; negative for no limit."""
    progress: bool = option(False, "show-progress-bar")
    """Show a progress bar in `sbls.solve`. Needs tqdm, which the extra `progress` installs."""
