"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome of a call, with GALAHAD's numbers: zero is success, negative is failure."""

    RANK_DEFICIENT = 1
    SUCCESS = 0
    OUT_OF_MEMORY = -1
    INVALID_INPUT = -3
    INCONSISTENT_BOUNDS = -4
    INFEASIBLE = -5
    UNBOUNDED = -7
    ANALYSIS_FAILED = -9
    FACTORIZATION_FAILED = -10
    SOLVE_FAILED = -11
    BASIS_FAILED = -13
    SINGULAR = -15
    ILL_CONDITIONED = -16
    STEP_TOO_SMALL = -17
    ITERATION_LIMIT = -18
    TIME_LIMIT = -19
    WRONG_INERTIA = -20
    UNKNOWN_SOLVER = -26
    EVALUATION_FAILED = -78
    STOPPED_BY_CALLBACK = -82

    @property
    def message(self) -> str:
        """What the status means, in a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RANK_DEFICIENT: "Solved, after removing rows that depend on the others.",
    Status.SUCCESS: "Solved.",
    Status.OUT_OF_MEMORY: "The factors would not fit in memory.",
    Status.INVALID_INPUT: "An argument is invalid.",
    Status.INCONSISTENT_BOUNDS: "A lower bound lies above its upper bound.",
    Status.INFEASIBLE: "No point satisfies the constraints.",
    Status.UNBOUNDED: "The objective has no lower bound on the feasible set.",
    Status.ANALYSIS_FAILED: "The analysis of a sparsity pattern failed.",
    Status.FACTORIZATION_FAILED: "A factorization failed.",
    Status.SOLVE_FAILED: "The linear system has no accurate solution.",
    Status.BASIS_FAILED: "No invertible set of columns of A was found.",
    Status.SINGULAR: "The matrix is singular.",
    Status.ILL_CONDITIONED: "The problem is too ill-conditioned for the accuracy asked.",
    Status.STEP_TOO_SMALL: "No step makes progress, yet the stopping test is not met.",
    Status.ITERATION_LIMIT: "The iteration limit was reached; raise maxit to go on.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.WRONG_INERTIA: "G is not positive definite on the null space of the constraints.",
    Status.UNKNOWN_SOLVER: "The linear solver that was asked for is not available.",
    Status.EVALUATION_FAILED: "A product with the operator could not be evaluated.",
    Status.STOPPED_BY_CALLBACK: "The callback asked to stop.",
}
