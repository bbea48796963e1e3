"""From a caller's terms to the `Problem` that the methods see."""

from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.batched import Shared
from galahad_xp.lsq.problem import GramProblem, Problem
from galahad_xp.lsq.region import Region


class Poser:
    """Poses the chunks of one batch."""

    def __init__(self) -> None:
        self._common: Shared | None = None  # the weighted matrix, if every chunk has the same

    @staticmethod
    def width(terms: Terms) -> int:
        """The most problems in a chunk."""
        o, n = terms.A.shape
        footprint = o + 16 * n + (0 if isinstance(terms.A, Shared) else o * n)
        return terms.batch.caller.backend.machine.workspace // footprint

    def problem(self, terms: Terms, region: Region) -> Problem:
        """Put the weights, and the rows of L, into A and b."""
        backend, xp = region.backend, region.backend.xp
        _, A, b, w, sigma, x_s, L, linear, is_gram = terms
        roots = None if w is None else xp.sqrt(w)
        b = b if roots is None else xp.where(roots > 0, roots * b, 0.0)
        if L is not None:
            further = backend.full((L.shape[0], 1), 1.0) * sigma**0.5  # the roots for the rows of L
            target = further * (0.0 if x_s is None else L @ x_s) + xp.zeros_like(b[:1, :])
            if is_gram:
                A = self._common or Shared(A.matrix + L.gram(further * further))
                b = b + L.T @ (further * target)
            else:
                roots = backend.full((b.shape[0], 1), 1.0) if roots is None else roots
                # Adding these zeros gives both kinds of root as many columns.
                across = xp.zeros_like(roots[:1, :] + further[:1, :]) if L.shape[0] else xp.zeros_like(roots[:1, :])
                A = self._common or A.above(L)
                b = xp.concat([b, target])
                roots = xp.concat([roots + across, further + across])
            sigma = None
        A = self._common or (A if roots is None else A.scaled(roots))
        self._common = A if A.is_common and b.shape[1] > 1 else None
        return (GramProblem if is_gram else Problem).of(A, b, sigma, x_s, linear, region)
