"""Krylov refinement, and what all Krylov loops share."""

from galahad_xp.backends.protocol import Backend
from galahad_xp.core.types import EPS, Array, Map

_STRIDE = 5  # the steps between two reads from a device
_PROMISED = 0.999  # the cosine between a residual and the image of a step that should leave a twentieth of it
_GAIN = 0.9  # a column whose residual keeps more than this share over two steps is left alone


def may_look(backend: Backend, step: int) -> bool:
    """Whether a loop may read a value back at this step. On a device, each read stalls the queue."""
    return backend.on_host or step % _STRIDE == 0


def norms(backend: Backend, V: Array) -> Array:
    return backend.xp.sqrt(backend.dot(V, V))


def refine(
    backend: Backend, product: Map, solve: Map, rhs: Array, goal: Array | None, steps: int, unit: Array | None = None
) -> tuple[Array, Array]:
    """Solve product(x) = rhs with an approximate `solve`, until each residual norm is within `goal`.

    This is the generalized conjugate residual method (Eisenstat, Elman and Schultz, 1983). It removes
    the effect of a regularization in a few steps where plain refinement would crawl. Returns the
    solution and its true residual. Without a goal it takes every step, and reads nothing back.
    If the matrix has norm one for an x in multiples of `unit`, it also stops at the rounding of x.
    """
    xp = backend.xp
    x = solve(rhs)
    residual = rhs - product(x)
    size = norms(backend, residual)
    basis: list[tuple[Array, Array]] = []  # directions, each with its image; the images are orthonormal
    earlier = [xp.full_like(size, float("inf"))] * 2
    floor = 0.0 * size if goal is None else goal
    for step in range(steps):
        pending = (size > floor) & (size < _GAIN * earlier[-2])
        if goal is not None and may_look(backend, step) and not xp.any(pending):
            break
        direction = solve(residual)
        if not step and goal is not None and unit is not None and backend.on_host:
            # Good factors need one plain step, which spares a product and most of the work on vectors.
            trial = x + direction
            trial_residual = rhs - product(trial)
            enough = xp.maximum(goal, EPS * norms(backend, trial / unit))
            if xp.all(norms(backend, trial_residual) <= xp.minimum(enough, size)):
                return trial, trial_residual
        image = product(direction)
        for old_direction, old_image in basis:
            overlap = backend.dot(old_image, image)
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        scale = backend.quotient(1.0, norms(backend, image))
        basis.append((scale * direction, scale * image))
        length = backend.dot(basis[-1][1], residual)
        trial = x + length * basis[-1][0]
        trial_residual = rhs - product(trial)
        earlier.append(size)
        trial_size = norms(backend, trial_residual)
        # If a step that should have removed nearly all of a residual leaves most of it, that is rounding.
        floor = xp.where((length > _PROMISED * size) & (2 * trial_size > size), float("inf"), floor)
        better = pending & (trial_size < size)
        x, residual = xp.where(better, trial, x), xp.where(better, trial_residual, residual)
        size = xp.where(better, trial_size, size)
        floor = floor if unit is None else xp.maximum(floor, EPS * norms(backend, x / unit))
    return x, residual
