"""What an algorithm may ask of a back end. Vectors are the columns of 2-D arrays throughout."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, Protocol

from galahad_xp.backends.machine import Machine
from galahad_xp.core.types import Array, ArrayLike, Map
from galahad_xp.kernels import Batches
from galahad_xp.kernels.descent import Stepper

Kind = Literal["definite", "quasidefinite", "indefinite"]
"""What is expected of a symmetric matrix. Only the last kind needs pivoting."""

PIVOTING_MARGIN = 1e-4
"""`Plan.margin` for a library that pivots."""

SHIFTS = (4e-16, 1e-13, 1e-10, 1e-6)
"""What `Backend.semidefinite` may add to a diagonal, in turn. The first is multiplied by the root of the order."""

NOT_DEFINITE = "Cholesky's factorization met a matrix that is not definite"


class Factors(NamedTuple):
    """A factorized symmetric matrix. It lasts until its plan factorizes again."""

    solve: Map
    negatives: int | None  # the number of negative eigenvalues, if the library can tell


class Plan(Protocol):
    """One library's symbolic work on a symmetric matrix K."""

    name: str
    pivots: bool  # whether it is stable on any matrix
    margin: float  # how much of the usual shift keeps its pivots sound, for a matrix that is not definite

    @property
    def entries(self) -> int:
        """The size of the factors."""

    def update(self, K: "Matrix") -> bool:
        """Take new values for K. False if they do not fit the pattern that was analysed."""

    def factorize(self, scale: Array, diagonal: Array) -> Factors:
        """Factorize diag(scale) K diag(scale) + diag(diagonal), or raise `FactorizationError`."""


class Matrix(Protocol):
    """A dense or sparse matrix of doubles. No method changes it."""

    backend: "Backend"
    shape: tuple[int, int]
    nnz: int
    is_sparse: bool

    @property
    def T(self) -> "Matrix": ...
    def __matmul__(self, V: Array) -> Array: ...
    def __add__(self, other: "Matrix") -> "Matrix": ...
    def __neg__(self) -> "Matrix": ...
    def __abs__(self) -> "Matrix": ...
    def copy(self) -> "Matrix": ...

    def normal(self, V: Array) -> Array:
        """A'A V."""

    def squared(self) -> "Matrix":
        """The square of each entry."""

    def logarithms(self) -> tuple["Matrix", "Matrix"]:
        """In the place of each nonzero: a one, and the logarithm of its size."""

    def column_squares(self) -> Array:
        """The squared norm of each column."""

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> "Matrix":
        """diag(rows) A diag(columns)."""

    def take(self, rows: Array | None = None, columns: Array | None = None) -> "Matrix":
        """The submatrix at these indices."""

    def band(self, below: int, above: int) -> "Matrix":
        """The entries at most so many places below and above the diagonal."""

    def up_to(self, rows: Array, columns: Array) -> "Matrix":
        """The entries whose size is at most rows[i] columns[j]. Those of a sparse matrix that are zero are left out."""

    def is_symmetric(self) -> bool:
        """Whether it is so exactly. False may only mean that this could not be seen quickly."""

    def gram(self, weights: Array | None = None) -> "Matrix":
        """A' diag(weights) A."""

    def dense_gram(self, weights: Array | None = None) -> Array:
        """The same, as an array."""

    def product(self, other: "Matrix") -> "Matrix":
        """A times another matrix."""

    def diagonal(self) -> Array:
        """The diagonal, as a column."""

    def row_counts(self) -> Array:
        """The number of nonzeros in each row, as a 1-D array."""

    def row_spans(self) -> Array:
        """The distance from each row's first entry to its last, as a 1-D array."""

    def dense(self) -> Array:
        """The matrix as an array."""

    def host(self) -> Any:
        """The matrix in SciPy's CSR form, for one-off work inside a back end."""


class Backend(Protocol):
    """An array namespace on one device, with the few operations that the array API lacks."""

    name: str
    xp: Any
    device: Any
    on_host: bool  # whether reading a value back is free

    @property
    def active_set(self) -> Batches | None:
        """The compiled active-set method, if there is one for this device."""

    @property
    def stepper(self) -> Stepper | None:
        """The same for the fused quasi-Newton step."""

    @property
    def machine(self) -> Machine: ...

    @property
    def sparse_on_device(self) -> bool:
        """Whether sparse factorizations run on a device, so that forming a matrix on the host would hold them up."""

    def describe(self) -> str:
        """The device, in words."""

    def asarray(self, values: ArrayLike, dtype: Any = None) -> Array:
        """Bring values from any namespace to this device, as doubles unless told otherwise."""

    def to_host(self, array: Array) -> Any:
        """A NumPy array with the same values."""

    def read(self, *scalars: Array) -> list[float]:
        """Fetch several 0-D arrays in one transfer."""

    def full(self, shape: int | tuple[int, ...], value: float) -> Array:
        """An array of doubles, integers or booleans, after the type of `value`."""

    def arange(self, stop: int) -> Array: ...

    def random(self, shape: tuple[int, int]) -> Array:
        """Standard normal numbers, the same ones at every call."""

    def dot(self, U: Array, V: Array) -> Array:
        """The inner product of each column of U with that of V."""

    def clip(self, V: Array, least: Array | float, most: Array | float) -> Array: ...

    def quotient(self, top: Array | float, bottom: Array) -> Array:
        """top / bottom where bottom is positive, and elsewhere zero, so that finished columns stand still."""

    def moved(self, x: Array, alpha: Array, p: Array) -> Array:
        """x + alpha p."""

    def take(self, V: Array, rows: Array) -> Array:
        """The rows of V at an index array of any shape."""

    def take_columns(self, V: Array, columns: Array) -> Array:
        """The places of V's last axis at these indices."""

    def put(self, V: Array, rows: Array, values: Array) -> Array:
        """V with `values` at the distinct indices `rows`. V itself may be overwritten."""

    def put_columns(self, V: Array | None, begin: int, values: Array, count: int) -> Array:
        """V with `values` in its last axis from `begin` on. It may be overwritten. None is a new array, with `count`
        places in that axis."""

    def residual(self, A: Array, V: Array, B: Array) -> Array:
        """A V - B, for a dense A."""

    def scatter(self, values: Array, rows: Array, size: int) -> Array:
        """`size` rows of zeros, with `values` at the distinct indices `rows`."""

    def add_to_diagonal(self, M: Array, values: Array) -> Array:
        """M with values[j, ...] added to M[j, j, ...]. M itself may be overwritten."""

    def all_finite(self, array: Array) -> bool: ...

    def quiet(self) -> AbstractContextManager[Any]:
        """Within this, the device is the current one, and overflow and division by zero give no warning."""

    def from_host(self, host: Any) -> Matrix:
        """A SciPy CSR or CSC array of doubles without duplicates, on this device."""

    def sparse(self, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
        """A sparse matrix from its entries. Duplicates are summed."""

    def diagonal_matrix(self, diagonal: Array) -> Matrix: ...

    def sparse_block(
        self, blocks: Sequence[Sequence[Matrix | None]], heights: Sequence[int], widths: Sequence[int]
    ) -> Matrix:
        """A sparse matrix assembled from blocks of these sizes, of which None is zero."""

    def compressed(self, array: Array) -> Matrix:
        """The nonzeros of a 2-D array, as a sparse matrix."""

    def repeat(self, K: Matrix, copies: int) -> Matrix:
        """A sparse matrix with copies of K along its diagonal."""

    def linear_operator(self, order: int, apply: Map, single: bool) -> Any:
        """A symmetric map as the operator that this back end's Krylov solvers take."""

    def cholesky(self, M: Array) -> Map:
        """Factorize a dense definite matrix, or each M[i] of a stack. M may be overwritten."""

    def semidefinite(self, M: Array, diagonal: Array) -> Map:
        """Factorize each M[i] + diag(diagonal[i]), for semidefinite M[i] of about unit size, shifted as little as
        keeps it regular. The result solves for right-hand sides B[i]."""

    def triangle(self, M: Array) -> Array:
        """The factor R of each M[i] = Q R."""

    def ldl(self, M: Array) -> Factors:
        """Factorize one dense symmetric matrix, with pivoting."""

    def plans(self, K: Matrix, kind: Kind, library: str) -> Iterator[Plan]:
        """Ways to factorize K, best first. `library` names the first, or is "auto"."""

    def libraries(self) -> tuple[str, ...]:
        """The names of the factorization libraries that work here."""

    def rejected(self) -> dict[str, str]:
        """Those that do not, each with the reason."""

    def library(self, name: str) -> str:
        """Our name for a library that the caller named. Raises `InputError` if there is none."""

    def estimate(self, K: Matrix) -> tuple[float, float]:
        """The operations and the bytes that a factorization of K would need."""

    def bandwidth(self, K: Matrix) -> int:
        """The bandwidth of a sparse symmetric matrix, once it is reordered."""

    def memory(self) -> float:
        """The bytes that one factorization may take."""

    def independent_columns(self, A: Matrix, tolerance: float) -> Array:
        """The indices of a largest well-conditioned set of columns, by QR with pivoting."""

    def pivots(self, K: Matrix) -> Array:
        """The pivot of each row when a sparse definite matrix is factorized."""

    def basis(self, A: Matrix, pivot_tolerance: float, by_transpose: bool) -> Array:
        """The indices of columns that make an invertible matrix, for A of full row rank."""

    def lu(self, A: Matrix, library: str) -> tuple[Map, Map]:
        """Solvers for a square matrix and for its transpose."""
