"""Reverse communication, built around the callback form: the solve runs in a thread, which waits at each product."""

import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from galahad_xp.compat.products import Callback, only
from galahad_xp.core.errors import InputError
from galahad_xp.core.types import Array

# The statuses that ask for a product. A "listed" one needs only some entries of v, or of A'v.
_PRODUCT, _TRANSPOSED, _LISTED, _LISTED_SPARSE, _LISTED_TRANSPOSED, _PRECONDITIONER = range(2, 8)


class Reverse:
    """The arrays through which a product is asked for and given. Each has room for max(m, n) entries.

    Attributes
    ----------
    v : ndarray
        The vector to multiply.
    p : ndarray
        Where the caller puts the product.
    nz_v, nz_v_start, nz_v_end
        For statuses 4 to 6, ``nz_v[nz_v_start - 1 : nz_v_end]`` are the indices that matter.
    nz_p, nz_p_end
        For status 5, the caller lists the nonzeros of `p` in ``nz_p[:nz_p_end]``.
    eval_status : int
        The caller makes it nonzero if the product cannot be formed.
    """

    def __init__(self, n: int, m: int) -> None:
        self.v, self.p = np.zeros((2, max(n, m)))
        self.nz_v, self.nz_p = np.zeros((2, max(n, m)), int)
        self.nz_v_start, self.nz_v_end, self.nz_p_end, self.eval_status = 1, 0, 0, 0


class Conversation:
    """One solve. `run` receives the four callbacks. Dropping this object, or `close`, ends the thread."""

    def __init__(self, run: Callable[..., Any], base: int) -> None:
        self._base = base
        self._asked: tuple[int, Array] | None = None
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[int] = queue.SimpleQueue()
        thread = threading.Thread(target=_work, args=(run, self._requests, self._answers), daemon=True)
        self.close = weakref.finalize(self, _abandon, thread, self._answers)
        thread.start()

    def advance(self, reverse: Reverse) -> Any:
        """Pass on the product that was asked for. Returns the status of the next request, or the solve's outcome."""
        if self._asked is not None:
            self._answers.put(reverse.eval_status or self._collect(reverse, *self._asked))
            self._asked = None
        message = self._requests.get()
        if not isinstance(message, _Request):
            self.close()
            if isinstance(message, BaseException):
                raise message
            return message
        status, v, p, indices = message
        reverse.v[: len(v)] = v
        reverse.nz_v[: len(indices)] = indices
        reverse.nz_v_end = len(indices)
        self._asked = status, p
        return status

    def _collect(self, reverse: Reverse, status: int, p: Array) -> int:
        p[:] = reverse.p[: len(p)]
        if status == _LISTED_SPARSE:
            listed = np.asarray(reverse.nz_p[: reverse.nz_p_end]) - self._base
            if not np.all((listed >= 0) & (listed < len(p))):
                raise InputError(f"nz_p has an index outside {self._base} to {len(p) - 1 + self._base}")
            p[:] = only(p, listed)
        return 0


class _Request(NamedTuple):
    status: int
    v: Array
    p: Array
    indices: Array


def _work(run: Callable[..., Any], requests: queue.SimpleQueue[Any], answers: queue.SimpleQueue[int]) -> None:
    def ask(status: int, v: Array, p: Array, indices: Any = ()) -> int:
        requests.put(_Request(status, v, p, indices))
        return answers.get()

    callbacks: dict[str, Callback] = {
        "eval_APROD": lambda _, transpose, v, p: ask(_TRANSPOSED if transpose else _PRODUCT, v, p),
        "eval_ASPROD": lambda _, v, p, nz: ask(_LISTED_SPARSE if 3 * len(nz) <= len(v) else _LISTED, v, p, nz),
        "eval_AFPROD": lambda _, transpose, v, p, free: ask(_LISTED_TRANSPOSED if transpose else _LISTED, v, p, free),
        "eval_prec": lambda _, v, p: ask(_PRECONDITIONER, v, p),
    }
    try:
        requests.put(run(**callbacks))
    except BaseException as error:
        requests.put(error)


def _abandon(thread: threading.Thread, answers: queue.SimpleQueue[int]) -> None:
    """One failed product ends the solve, which asks for no other."""
    answers.put(1)
    if thread is not threading.current_thread():
        thread.join()
