"""The call sequence of BLLS's C interface."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from galahad_xp import blls
from galahad_xp.compat.package import Pattern, as_status, start, unsolved
from galahad_xp.compat.products import Callback, Products, preconditioner
from galahad_xp.compat.records import Record, fill, given, ignore, record
from galahad_xp.compat.reverse import Conversation, Reverse
from galahad_xp.core.errors import InputError
from galahad_xp.core.options import read_options
from galahad_xp.core.types import Array, ArrayLike


class Solution(NamedTuple):
    """A status of 2 to 7 asks for a product, and then the arrays are None. `c` is the residual."""

    status: int
    x: Array = None
    z: Array = None
    c: Array = None
    g: Array = None
    x_stat: Array = None


class BLLS:
    """One problem, in the order: `initialize`; optionally `read_specfile`; `import_` or `import_without_a`;
    any number of solves, with `reset_control` or `information` between them; `terminate`.

    A call out of order raises `InputError`. What GALAHAD reports by a status is a status here too.
    """

    def __init__(self) -> None:
        self._conversation: Conversation | None = None
        self._inform: dict[str, Any] = {}
        self._shape: tuple[int, int] | None = None
        self._pattern: Pattern | None = None

    def initialize(self) -> dict[str, Any]:
        """Start afresh, and return the control: a dict of the C struct's fields, at GALAHAD's defaults."""
        self.terminate()
        self._inform = _inform()
        return _control()

    def read_specfile(self, control: dict[str, Any], specfile: str | os.PathLike[str] = "RUNBLLS.SPC") -> None:
        """Change `control` as the file's BLLS and SBLS blocks say. A file that is missing only gives a warning."""
        self._require(self._inform, "initialize")
        try:
            values = read_options(blls.Control, specfile)
        except FileNotFoundError:
            ignore(f"specfile {specfile} does not exist, so it sets no option")
            return
        control["sbls_control"] |= values.pop("sbls_control", {})
        control |= values

    def import_(
        self,
        control: Mapping[str, Any],
        n: int,
        m: int,
        A_type: str,
        A_ne: int,
        A_row: ArrayLike = None,
        A_col: ArrayLike = None,
        A_ptr: ArrayLike = None,
    ) -> int:
        """Take the pattern of the m by n matrix. Returns 1 when ready to solve."""
        if self.import_without_a(control, n, m) == 1:
            self._shape = None
            with as_status(self._inform):
                self._pattern = Pattern.of(A_type, (m, n), A_ne, A_row, A_col, A_ptr, bool(self._base))
                self._shape = (m, n)
        return self._inform["status"]

    def import_without_a(self, control: Mapping[str, Any], n: int, m: int) -> int:
        """Take the shape of a matrix that is known by its products. Returns 1 when ready to solve."""
        self._require(self._inform, "initialize")
        self._take(control)
        self._shape, self._pattern, self._inform = None, None, _inform()
        with as_status(self._inform):
            if n <= 0 or m <= 0:
                raise InputError(f"n and m must be positive, not {n} and {m}")
            self._shape = (m, n)
        return self._inform["status"]

    def reset_control(self, control: Mapping[str, Any]) -> int:
        """Change the options for the solves that follow. Returns 1."""
        self._require(self._shape, "import_ or import_without_a")
        self._take(control)
        return 1

    def _take(self, control: Mapping[str, Any]) -> None:
        self._drop_conversation()
        options = control.copy() if isinstance(control, Record) else dict(control)
        options.pop("f_indexing", None)
        self._base = int(control.get("f_indexing", False))
        self._keywords = given(options, record("blls_options") | {"weight": 0.0}, blls.Control)

    def solve_given_a(
        self,
        A_val: ArrayLike,
        b: ArrayLike,
        x_l: ArrayLike,
        x_u: ArrayLike,
        x: ArrayLike = None,
        x_stat: ArrayLike = None,
        eval_prec: Callback | None = None,
        userdata: Any = None,
    ) -> Solution:
        """Solve with these values of A, from `x` and, if the option `cold_start` is 0, from `x_stat`.

        If the option `preconditioner` is 2, ``eval_prec(userdata, v, p)`` sets p to the inverse of the
        preconditioner times v. A callback returns 0 or None, or any other number to end the solve with status -78.
        """
        pattern = self._require(self._pattern, "import_")
        A, vectors = partial(pattern.filled, A_val), (b, x_l, x_u, x, x_stat)
        return _solve(self._keywords, self._inform, pattern.shape, A, vectors, eval_prec, userdata)

    def solve_given_products(
        self,
        b: ArrayLike,
        x_l: ArrayLike,
        x_u: ArrayLike,
        x: ArrayLike = None,
        x_stat: ArrayLike = None,
        *,
        eval_APROD: Callback,
        eval_ASPROD: Callback | None = None,
        eval_AFPROD: Callback | None = None,
        eval_prec: Callback | None = None,
        userdata: Any = None,
    ) -> Solution:
        """Solve as `solve_given_a` does, with callbacks in the place of A. Each receives a p of zeros.

        - ``eval_APROD(userdata, transpose, v, p)`` adds A v, or A'v, to p.
        - ``eval_ASPROD(userdata, v, p, nz_in)`` sets p to A v, where only ``v[nz_in]`` is not zero.
        - ``eval_AFPROD(userdata, transpose, v, p, free)`` does the same for ``v[free]`` or, transposed, sets
          ``p[free]``.

        The indices follow `f_indexing`. The last two are optional, and only save work.
        """
        run = self._with_products(b, x_l, x_u, x, x_stat)
        return run(eval_APROD, eval_ASPROD, eval_AFPROD, eval_prec, userdata)

    def solve_reverse_a_prod(
        self,
        reverse: Reverse,
        b: ArrayLike,
        x_l: ArrayLike,
        x_u: ArrayLike,
        x: ArrayLike = None,
        x_stat: ArrayLike = None,
    ) -> Solution:
        """Solve as `solve_given_a` does, returning for each product. Call again until the status is not positive.

        With v and p in `reverse`, the status asks for: 2, p = A v; 3, p = A'v; 4, A v for the listed entries of v;
        5, the same, listing the nonzeros of p; 6, the listed entries of A'v; 7, the preconditioner.
        """
        if self._conversation is None:
            run = self._with_products(b, x_l, x_u, x, x_stat)
            if len(reverse.v) < max(self._require(self._shape, "import_without_a")):
                raise InputError("reverse was made for a smaller problem")
            self._conversation = Conversation(run, self._base)
        try:
            outcome = self._conversation.advance(reverse)
        except BaseException:
            self._drop_conversation()
            raise
        if isinstance(outcome, int):
            return Solution(outcome)
        self._drop_conversation()
        return outcome

    def _with_products(self, *vectors: ArrayLike) -> Any:
        """The solve as a function of its callbacks. It must not hold on to this object, which may be dropped."""
        shape = self._require(self._pattern is None and self._shape, "import_without_a")
        base, keywords, inform = self._base, self._keywords, self._inform

        def run(eval_APROD: Any, eval_ASPROD: Any, eval_AFPROD: Any, eval_prec: Any, userdata: Any = None) -> Solution:
            products = Products(shape, base, userdata, eval_APROD, eval_ASPROD, eval_AFPROD)
            # Our own rule for ending conjugate gradients looks at the variables on bounds, which eval_AFPROD omits.
            chosen = {"stop_cg_relative": 0.01} | keywords if eval_AFPROD else keywords
            return _solve(chosen, inform, shape, lambda: products, vectors, eval_prec, userdata)

        return run

    def information(self) -> dict[str, Any]:
        """The status and the figures of the last call, under the names of the C struct."""
        return {
            key: dict(value) if isinstance(value, dict) else value
            for key, value in self._require(self._inform, "initialize").items()
        }

    def terminate(self) -> None:
        """Forget the problem, and end a solve that is waiting for a product."""
        self._drop_conversation()
        self._inform, self._shape, self._pattern = {}, None, None

    def _drop_conversation(self) -> None:
        if self._conversation is not None:
            self._conversation.close()
        self._conversation = None

    def _require(self, state: Any, call: str) -> Any:
        if not state:
            raise InputError(f"this call is out of order: it must follow a successful {call}")
        return state


def _control() -> dict[str, Any]:
    options = {key.replace("_options", "_control"): value for key, value in record("blls_options").items()}
    return Record({"f_indexing": False, "weight": 0.0, **options})


def _inform() -> dict[str, Any]:
    return record("blls_inform") | {"time": dict.fromkeys(["total", "analyse", "factorize", "solve"], 0.0)}


def _solve(
    keywords: dict[str, Any],
    inform: dict[str, Any],
    shape: tuple[int, int],
    A: Callable[[], Any],
    vectors: tuple[Any, ...],
    eval_prec: Any,
    userdata: Any,
) -> Solution:
    b, x_l, x_u, x, x_stat = vectors
    inform |= _inform()
    with as_status(inform):
        M = preconditioner(eval_prec, userdata) if eval_prec and keywords.get("preconditioner") == 2 else None
        x_stat = x_stat if keywords.get("cold_start") == 0 else None
        fit = blls.solve(A(), b, x_l, x_u, x0=start(x), x_stat=x_stat, M=M, **keywords)
        fill(inform, fit, norm_pg=fit.dual_infeasibility)
        return Solution(int(fit.status), fit.x, fit.z, fit.r, fit.g, fit.x_stat)
    m, n = shape
    return Solution(inform["status"], *unsolved(n, n, m, n, n, statuses=1))
