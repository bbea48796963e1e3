"""From a caller's terms to what the kernel and the methods see."""

from dataclasses import replace

from galahad_xp.inputs.fits import Terms
from galahad_xp.linalg.batched import Matrices, Shared
from galahad_xp.lsq.methods.kernel import Data
from galahad_xp.lsq.problem import GramProblem, Problem
from galahad_xp.lsq.region import Region


class Poser:
    """Poses the chunks of one batch. What all of them share is formed once."""

    def __init__(self) -> None:
        self._above_L: Matrices | None = None
        self._weighted: Matrices | None = None

    @staticmethod
    def width(terms: Terms) -> int:
        """The most problems in a chunk."""
        o, n = terms.A.shape
        footprint = o + 16 * n + (0 if isinstance(terms.A, Shared) else o * n)
        return terms.batch.caller.backend.machine.workspace // footprint

    def data(self, terms: Terms, region: Region) -> Data:
        """Put the rows of L into A and b, with the weight sigma."""
        backend, xp, A = region.backend, region.backend.xp, terms.A
        b, w, sigma, x_s, L = terms.b, terms.w, terms.sigma, terms.x_s, terms.L
        if L is None or sigma is None:
            return Data(A, b, w, sigma, x_s, terms.linear, region, terms.is_gram)
        further = backend.full((L.shape[0], 1), 1.0) * sigma  # the weights of the rows of L
        target = backend.full((L.shape[0], b.shape[1]), 0.0) + (0.0 if x_s is None else L @ x_s)
        if terms.is_gram:
            assert isinstance(A, Shared)
            A, b = self._above_L or Shared(A.matrix + L.gram(further)), b + L.T @ (further * target)
        else:
            w = backend.full((b.shape[0], 1), 1.0) if w is None else w
            across = xp.zeros_like(w[:1, :] * sigma)  # adding these gives both kinds of weight as many columns
            A, b, w = self._above_L or A.above(L), xp.concat([b, target]), xp.concat([w + across, further + across])
        self._above_L = A if isinstance(A, Shared) else None
        return Data(A, b, w, None, x_s, terms.linear, region, terms.is_gram)

    def problem(self, terms: Terms, region: Region) -> Problem:
        """Put the weights into A and b too."""
        xp = region.backend.xp
        A, b, w, sigma, x_s, linear, _, is_gram = self.data(terms, region)
        if w is not None:
            roots = xp.sqrt(w)
            A, b = self._weighted or A.scaled(roots), xp.where(roots > 0, roots * b, 0.0)
            self._weighted = A if A.is_common and b.shape[1] > 1 else None
        problem = (GramProblem if is_gram else Problem).of(A.packed(), b, sigma, x_s, linear, region)
        return replace(problem, noise=terms.noise)
