"""Every threshold that chooses a route, with its reason. None of them can change a verdict: see `judge` for those."""

# The kernel.

KERNEL_ORDER = 1024  # the shorter side of A. Beyond it, block methods on BLAS beat one variable at a time.
KERNEL_ENTRIES = 2**24  # of A, which the kernel copies
KERNEL_SPARSE, KERNEL_FILL = 128, 2**20  # the same two for a sparse A, whose factors take longer to set up
KERNEL_OPERATOR = 64  # the most columns of an operator, which takes a product for each
BRIEF_CALL = 2**17  # the most entries of A in a solve that ends before the kernel would look at the time
_FACE, _SPARE_FACE = 512, 128  # free variables: at most, and beyond twice the rows, where `WideSystem` does better
_GRAM_ORDER = 2048  # 32 MB
_GRAM_SHAPE = 1.5  # columns for each row. A wider A has small faces, and sifting reads few of its columns.
_GRAM_SHARE = 32  # columns for each problem of a batch, at which sifting each takes as long as forming the matrix
_GRAM_BY_BLAS = 4e6  # operations from which BLAS forms a Gram matrix more quickly than the kernel does
_WARP_WORK = 2**23  # operations that one warp of a GPU does while the portable methods send their thousand calls
_WARP_ENTRIES = 2**20  # of a shared A, which one warp copies


def suits_warp(o: int, n: int, count: int) -> bool:
    """A warp is slower than a core, so a GPU's kernel needs small problems, or many."""
    return o * n <= _WARP_ENTRIES and o * n * min(o, n) <= _WARP_WORK * max(count / 8, 1)


def kernel_face(o: int, n: int) -> int:
    """The most free variables, before the kernel hands over. Among very many, far more follow once they pass o."""
    most = min(2 * o + _SPARE_FACE, _FACE)
    return most if n <= 4 * most else min(o + _SPARE_FACE // 4, most)


def has_short_cut(o: int, n: int) -> bool:
    """Whether the kernel seldom hands over, after which the usual way would repeat its work."""
    return min(o, n) <= _FACE and o * n <= KERNEL_ENTRIES


def kernel_steps(n: int) -> int:
    """A guard against cycling. The usual number is twice that of the free variables."""
    return 50 * n + 1000


def forms_gram(o: int, n: int) -> bool:
    """Whether a single problem repays its Gram matrix."""
    return n <= min(_GRAM_SHAPE * o, _GRAM_ORDER)


def takes_gram(o: int, n: int, count: int) -> bool:
    """Whether the kernel is given the Gram matrix that so many problems share."""
    if forms_gram(o, n):
        return o * n * n > _GRAM_BY_BLAS
    return count > 1 and n <= min(_GRAM_SHARE * count, _GRAM_ORDER)


# The portable methods.

FEWEST_STEPS = 40  # that quasi-Newton steps take when all goes well. If pivoting costs less, they are not tried.
NEWTON_STEPS = 30  # of projected gradients with a factorization for each face, before the next method
PIVOTS, SHARED_PIVOTS = 6, 3  # the steps of pivoting when all goes well: alone, and after a guess that a batch shares
INTERIOR_STEPS = 25  # of a usual run
GUESS = 10  # a first guess of the face may cost as much as so many steps of pivoting
LAST_RESORT = 50  # QR factors may take so many times as long as the interior method
RESTARTS = 3  # of a last method, each from a fresh residual
REFINEMENTS = 3  # of an answer that its method took for solved, and the judge did not
DEFINITE = 1e-11  # the least eigenvalue of a scaled Hessian on which pivoting has a chance
RIDGE = 5e-5  # the same where sigma alone provides it, so that many faces are near that limit
WIDE_FACE = 2  # free variables for each row. With more, a face's own Gram matrix is larger than it need be.
USUAL_FACE = 16  # the free variables of a problem that suits exchanges
FEW_SOLVED = 16  # if only one problem in so many is solved, running them all costs less than copying the others
