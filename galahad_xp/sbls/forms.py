"""Which matrix is factorized in the place of K_G."""

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array
from galahad_xp.linalg.saddle import AugmentedForm, BorderedSchurForm, CondensedForm, Saddle, SchurForm
from galahad_xp.linalg.structure import block, short_columns
from galahad_xp.sbls.control import Control
from galahad_xp.sbls.nullspace import NullSpaceForm

SCHUR, AUGMENTED, NULL_SPACE = 1, 2, 3  # the values of the option `factorization`
NUMBERS = {
    SchurForm: SCHUR,
    BorderedSchurForm: SCHUR,
    AugmentedForm: AUGMENTED,
    CondensedForm: AUGMENTED,
    NullSpaceForm: NULL_SPACE,
}
SMALL_ORDER = 150  # below this, dense pivoting and a search of A by QR cost next to nothing
_MAX_COL, _MANY_ROWS = 35, 200  # the default of `max_col`, for a sparse A with more rows than that
_FILL = 1.5  # the entries that G + A'A may have, or its band, for each entry of the whole matrix
_FEW_ROWS = 8  # with more variables than that for each row of A, leaving the rows out saves little
_NARROWEST = 24  # a narrower band gains nothing on a sparse factorization


def chosen_form(wish: int, G: Matrix | None, g: Array, A: Matrix, C: Matrix | None, control: Control) -> type[Saddle]:
    """For the leading block G + diag(g). `wish` is a value of the option `factorization`."""
    if wish == NULL_SPACE and C is None:
        return NullSpaceForm
    if A.shape[0] == 0 or wish == AUGMENTED:
        return AugmentedForm
    if G is None:
        suits = wish <= SCHUR and not A.backend.xp.any(g == 0)
        return _schur_form(A, control.max_col) if suits else AugmentedForm
    named = control.symmetric_linear_solver != "auto" or control.itref_max is not None
    may_condense = C is None and not named and not A.backend.sparse_on_device
    return CondensedForm if may_condense and _condenses(G, A) else AugmentedForm


def _schur_form(A: Matrix, max_col: int | None) -> type[Saddle]:
    """The Schur complement, unless columns of A would fill it in. A few dense ones can border it."""
    xp, counts = A.backend.xp, A.T.row_counts()
    if max_col is not None:
        return SchurForm if int(xp.max(counts)) <= max_col else AugmentedForm
    if not A.is_sparse or A.shape[0] <= _MANY_ROWS or int(xp.max(counts)) <= _MAX_COL:
        return SchurForm
    is_short = short_columns(A)[:, 0]
    return BorderedSchurForm if xp.any(is_short) and not xp.any(is_short & (counts > _MAX_COL)) else AugmentedForm


def _condenses(G: Matrix, A: Matrix) -> bool:
    """Whether G + A'A, which Cholesky's method can take, is no fuller than the whole matrix.

    That is so if G is dense, if the rows of A are short, or if it all is a band.
    """
    backend, (m, n) = A.backend, A.shape
    if n < SMALL_ORDER or not G.is_sparse:
        return n >= SMALL_ORDER
    if not A.is_sparse:
        return False
    most = _FILL * (G.nnz + 2 * A.nnz) / n  # entries in a row
    longest = int(backend.xp.max(A.row_counts()))
    if _FEW_ROWS * m >= n and m * longest**2 <= n * most:
        return True
    if most < _NARROWEST or longest > 2 * most + 1:  # no order fits such a row into the band
        return False
    if max(backend.read(backend.xp.max(G.row_spans()), backend.xp.max(A.row_spans()))) <= most:
        return True
    return A.nnz >= _NARROWEST / 4 * m and backend.bandwidth(block([[G, A.T], [A, None]])) <= most
