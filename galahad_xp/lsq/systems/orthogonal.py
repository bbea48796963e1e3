"""The equations on small faces by QR factors, which do not square the condition number."""

from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.slots import Slots
from galahad_xp.lsq.problem import Problem
from galahad_xp.lsq.systems.dense import Faces

_DAMPING = 1e-14  # keeps the factor regular, and is far below what the stopping test sees


class OrthogonalFaces(Faces):
    """M is a triangle R, and stands for R'R."""

    @staticmethod
    def depth(problem: Problem) -> int:
        return 2 * problem.A.shape[0]

    @staticmethod
    def _matrices(problem: Problem, slots: Slots, scale: Array, normals: Array | None) -> Array:
        xp = problem.backend.xp
        columns = problem.A.columns(slots.rows) * scale[:, :, None]
        return problem.backend.triangle((columns if normals is None else xp.concat([columns, normals], axis=2)).mT)

    def _inverse(self, inside: Array) -> Map:
        backend, xp = self.backend, self.backend.xp
        mask = xp.astype(inside, xp.float64).T
        roots = xp.where(inside, xp.sqrt(self.added) + _DAMPING, 1.0).T
        identity = xp.eye(inside.shape[0], dtype=xp.float64, device=backend.device)
        R = backend.triangle(xp.concat([self.M * mask[:, None, :], identity * roots[:, None, :]], axis=1))
        # Reversed, the transpose is an upper triangle too, on which elimination is plain substitution.
        reverse = xp.flip(R.mT, axis=(1, 2))
        return lambda B: xp.linalg.solve(R, xp.flip(xp.linalg.solve(reverse, xp.flip(B, axis=1)), axis=1))
