"""From where the phases ended to a claim about the caller's polyhedron."""

from galahad_xp.core.status import Status
from galahad_xp.core.types import EPS, Array
from galahad_xp.wcp import evidence, path
from galahad_xp.wcp.centring import Centre
from galahad_xp.wcp.entering import Entry
from galahad_xp.wcp.frames import Frame
from galahad_xp.wcp.path import Iterate
from galahad_xp.wcp.polyhedron import largest
from galahad_xp.wcp.problem import Accuracy, Claim, Marks, Problem
from galahad_xp.wcp.walk import Task


def without_search(problem: Problem, x: Array, status: Status) -> Claim:
    """A claim with no evidence, for a status that needs none."""
    zeros, x = problem.backend.xp.zeros_like(problem.lower), problem.clipped(x)
    none = problem.backend.full(zeros.shape, False)
    return Claim(
        status=status,
        accuracy=Accuracy.sharp(problem.precision),
        x=x,
        interior=x,
        duals=(zeros, zeros),
        mu=1.0,
        flat=Marks(none, none),
        open=Marks(none, none),
        dependent=none,
        binding=none,
    )


def after_entering(problem: Problem, frame: Frame, task: Task, entry: Entry) -> Claim:
    """The claim of a first phase that did not get inside."""
    found = Centre(entry.status, entry.it, path.first_target(task.control), [])
    return after_centring(problem, frame, task, entry, found)


def after_centring(problem: Problem, frame: Frame, task: Task, entry: Entry, found: Centre) -> Claim:
    """What the phases found, brought back from the frame to the caller's coordinates."""
    xp, n, face = problem.backend.xp, problem.n, entry.walk.P
    stretch = xp.concat([xp.ones_like(frame.origin), frame.stretch])
    pins = tuple(
        (Marks(*P.sides.split(proof.sides)), None if proof.guessed else frame.stretch * proof.vector)
        for P, proof in entry.pins
    )
    flat = Marks(*[problem.backend.full(face.lower.shape, False)] * 2)
    for sides, _ in pins:
        flat = Marks(flat.lower | sides.lower, flat.upper | sides.upper)

    def point(v: Array) -> Array:
        x = problem.clipped(frame.origin + v[:n, :])
        return xp.where(flat.lower[:n, :], problem.lower[:n, :], xp.where(flat.upper[:n, :], problem.upper[:n, :], x))

    x, refutation = point(found.it.v), None
    if problem.precision > EPS:  # the judge sees the point that the caller will get
        x = xp.astype(xp.astype(x, xp.float32), xp.float64)
    if found.status is Status.INFEASIBLE:
        refutation = stretch * evidence.weights(frame.P, _with_right_signs(entry, entry.refutation, 0.0))
    elif found.status is Status.UNBOUNDED:
        refutation = found.rays[-1].direction
    none = problem.backend.full(entry.it.s.shape, False)
    is_open = found.rays[-1].opens if found.rays and not found.rays[-1].falls else none
    lower, upper = _duals(frame, task, entry, found.it._replace(z=xp.where(is_open, 0.0, found.it.z)), flat)
    return Claim(
        status=found.status,
        accuracy=face.accuracy,
        x=x,
        interior=point(entry.it.v),
        duals=(stretch * lower, stretch * upper),
        mu=found.mu,
        flat=flat,
        pins=pins,
        open=Marks(*face.sides.split(is_open)),
        rays=tuple(ray.direction for ray in found.rays),
        dependent=entry.dependent,
        binding=~face.movable & ~entry.dependent,
        refutation=refutation,
        directions=found.directions,
    )


def _with_right_signs(entry: Entry, y: Array, g: Array | float) -> Array:
    """Multipliers for the last face, made to serve the whole polyhedron.

    A side that was pinned may have either sign on the face. Its proof has the right one and changes nothing
    else, so enough of it is added.
    """
    for P, proof in reversed(entry.pins):
        xp = P.backend.xp
        z = P.sides.gather(g - P.forces(y))
        rise = -P.sides.gather(P.forces(proof.vector))  # of z, for each multiple of the proof
        needed = largest(P.backend, xp.where(proof.sides & (z < 0) & (rise > 0), -z / rise, 0.0))
        y = y + 2 * needed * proof.vector
    return y


def _duals(frame: Frame, task: Task, entry: Entry, it: Iterate, flat: Marks) -> tuple[Array, Array]:
    """The dual variables of the lower and of the upper bounds on v."""
    whole, xp = frame.P, frame.P.backend.xp
    low, high = entry.walk.P.sides.split(it.z)
    forces = task.g - whole.forces(_with_right_signs(entry, it.y, task.g))
    return (
        xp.where((~whole.movable | flat.lower) & (forces > 0), forces, low),
        xp.where((~whole.movable | flat.upper) & (forces < 0), forces, 0.0 - high),
    )
