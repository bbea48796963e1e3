"""MINRES, for a symmetric matrix with a definite preconditioner.

Paige and Saunders (1975), SIAM J. Numerical Analysis 12, 617-629.
"""

from collections.abc import Iterator
from typing import NamedTuple

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, Array, Map


class Iterate(NamedTuple):
    """The last three fields have an entry for each column."""

    X: Array
    left: Array  # the share of the residual, in the preconditioner's norm. It is NaN if that is no norm.
    running: Array
    flat: Array


def minres(backend: Backend, product: Map, inverse: Map, rhs: Array, goal: Array, flatness: float) -> Iterator[Iterate]:
    """The iterates from zero on, without end. Nothing is read back.

    A column stops running once `goal` is left of it, or once it is flat: the matrix then shrinks its residual by the
    factor `flatness`. That is how a system without a solution ends, whose iterates would go on to grow.
    """
    xp, quotient = backend.xp, backend.quotient
    unit = xp.max(abs(rhs), axis=0)  # keeps the squares in range
    v = rhs * quotient(1.0, unit)
    z = inverse(v)
    beta = xp.sqrt(backend.dot(v, z))
    X, old_v, w, old_w = (xp.zeros_like(rhs) for _ in range(4))
    phi, first, old_beta, norm = beta, beta, 0 * beta, 0 * beta
    cos, old_cos, sin, old_sin = 1 + norm, 1 + norm, norm, norm
    running, flat = (beta > 0) & (goal < 1), beta < 0
    while True:
        yield Iterate(X, abs(phi) * quotient(1.0, first), running, flat)

        # A step of Lanczos's process, in which v and z have the length beta.
        inverse_beta = quotient(1.0, beta)
        image = product(z)
        alpha = backend.dot(z, image) * inverse_beta**2
        new_v = image * inverse_beta
        new_v -= (alpha * inverse_beta) * v
        new_v -= quotient(beta, old_beta) * old_v
        new_z = inverse(new_v)
        square = backend.dot(new_v, new_z)  # rounding may take a zero below zero
        new_beta = xp.where(~running | ((square < 0) & (-square <= EPS * (alpha**2 + norm**2))), 0.0, xp.sqrt(square))

        # Givens's rotations make its tridiagonal matrix triangular.
        pivot = cos * alpha - old_cos * sin * beta
        above, far = sin * alpha + old_cos * cos * beta, old_sin * beta
        norm = xp.maximum(norm, xp.sqrt(alpha**2 + new_beta**2))
        flat = flat | (running & (xp.sqrt(pivot**2 + (cos * new_beta) ** 2) <= flatness * norm))
        running = running & ~flat
        shrink = xp.where(running, 1 / xp.sqrt(pivot**2 + new_beta**2), 0.0)
        old_cos, old_sin, cos, sin = cos, sin, pivot * shrink, new_beta * shrink

        new_w = (inverse_beta * shrink) * z
        new_w -= (above * shrink) * w
        new_w -= (far * shrink) * old_w
        X, phi = backend.moved(X, unit * cos * phi, new_w), xp.where(running, -sin * phi, phi)
        running = running & (abs(phi) > goal * first)
        old_v, v, z, old_w, w, old_beta, beta = v, new_v, new_z, w, new_w, beta, new_beta
