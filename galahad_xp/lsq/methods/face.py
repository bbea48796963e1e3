"""Minimizing on a face by conjugate gradients for least squares (CGLS), which update the residual of the fit."""

from dataclasses import replace

from galahad_xp.core.monitor import Monitor
from galahad_xp.core.types import Array, Map
from galahad_xp.linalg.krylov import may_look, norms
from galahad_xp.lsq.options import GradientOptions
from galahad_xp.lsq.problem import Point, Problem


def face_step(
    problem: Problem,
    point: Point,
    precondition: Map | None,
    limit: int,
    options: GradientOptions,
    monitor: Monitor,
) -> tuple[Array, int]:
    """A step in the free variables towards their minimizer, and the number of CGLS steps that it took.

    `precondition` must keep to the face. None is the inverse diagonal.
    """
    backend, xp, region = problem.backend, problem.backend.xp, problem.region
    weights = problem.weights * xp.astype(point.free, xp.float64)
    damping = options.stabilisation_weight if problem.sigma is None else problem.sigma + options.stabilisation_weight
    damped = problem.sigma is not None or options.stabilisation_weight > 0
    if problem.A.is_operator and options.stop_cg_relative is not None:  # z off the face is not read
        problem = replace(problem, A=problem.shared.on_face(point.free))
    r, z, d = point.r, point.z, xp.zeros_like(point.x)
    p, rho = d, xp.zeros_like(point.f)  # the direction, and z' times the preconditioned z
    running = xp.ones_like(point.f, dtype=xp.bool)
    for step in range(limit):
        scaled = weights * z
        error = backend.dot(z, scaled)  # squared, as is its goal
        if step == 0:
            goal = _goal(problem, point, error, options)
        running = running & (error > goal)
        if may_look(backend, step):
            if step and options.stop_cg_absolute:
                running = running & (norms(backend, xp.where(point.free, z, 0.0)) > options.stop_cg_absolute)
            if step and options.stop_cg_relative is None:
                running = running & (error > _off_face(problem, point, d, z))
            if not xp.any(running) or monitor.out_of_time():
                return d, step
        uphill = scaled if precondition is None else precondition(z)
        earlier = rho
        rho = error if precondition is None else backend.dot(z, uphill)
        p = backend.moved(uphill, backend.quotient(rho, earlier), p)
        image = problem.A @ p
        curvature = problem.fit_curvature(p, image)
        curvature = curvature + damping * backend.dot(p, p) if damped else curvature
        running = running & (rho > 0)
        alpha = xp.where(running, -rho / xp.maximum(curvature, problem.least_curvature(p)), 0.0)  # p points uphill
        d, r = backend.moved(d, alpha, p), backend.moved(r, alpha, image)
        g = problem.gradient(point.x, r)
        z = region.reduce(g + damping * d if damped else g, weights)
    return d, limit


def _goal(problem: Problem, point: Point, error: Array, options: GradientOptions) -> Array:
    """The squared error at which going on is pointless, or not wanted."""
    xp = problem.backend.xp
    # Near a perfect fit, the stopping test is met long before its goal for the error is.
    noise = xp.minimum((problem.A.precision / 10 * problem.size(point.x)) ** 2, 1e-6 * error)
    enough = xp.maximum((problem.goal(point.scale) / 2) ** 2, noise)
    return xp.maximum(enough, min(options.stop_cg_relative or 0.0, 0.999) ** 2 * error)


def _off_face(problem: Problem, point: Point, d: Array, z: Array) -> Array:
    """The squared error that no step on this face can remove: from bounds crossed, and bounds held in vain.

    Once it exceeds the error on the face, it is time to choose another (Dostal's proportioning).
    """
    backend, xp = problem.backend, problem.backend.xp
    x = point.x + d
    target = x - problem.weights * z * xp.astype(~point.free, xp.float64)
    move = problem.region.clipped(target) - x
    return backend.dot(move, problem.diagonal * move)
