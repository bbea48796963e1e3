"""Residual trajectories, and the series that follow them.

Along a trajectory v(alpha), 0 <= alpha <= 1, the primal and dual residuals are theta(alpha) times their
present values, and the products of slacks and dual variables are

    s z = own(alpha) * (the present products) + centre(alpha) * (a target).

theta is 1 - alpha for a Taylor series, and (1 - alpha)^2 for a Puiseux series, which is a Taylor series in
the square root of the residual and so stays accurate at a degenerate solution.

Gould, Orban and Robinson (2013), Mathematical Programming Computation 5, 113-142.
"""

from typing import NamedTuple

from galahad_xp.core.types import Array
from galahad_xp.linalg.sides import Sides
from galahad_xp.lsq.systems.protocol import Solve

Polynomial = tuple[float, ...]  # its coefficients, from the constant upwards


class Trajectory(NamedTuple):
    theta: Polynomial
    own: Polynomial
    centre: Polynomial


def _product(p: Polynomial, q: Polynomial) -> Polynomial:
    return tuple(sum(a * coefficient(q, k - i) for i, a in enumerate(p)) for k in range(len(p) + len(q) - 1))


def coefficient(p: Polynomial, k: int) -> float:
    return p[k] if 0 <= k < len(p) else 0.0


def trajectory(arc: int, puiseux: bool) -> Trajectory:
    """Arc 1 is Zhang's, 2 is Zhao and Sun's, and 4 is Zhang's with a centring term that dies away."""
    theta = (1.0, -2.0, 1.0) if puiseux else (1.0, -1.0)
    gone = (0.0, *(-a for a in theta[1:]))  # 1 - theta
    if arc == 2:
        return Trajectory(theta, _product(theta, (1.0, -1.0)), _product(theta, (0.0, 1.0)))
    return Trajectory(theta, theta, gone if arc == 1 else _product(theta, gone))


class Term(NamedTuple):
    """One coefficient of the series, or their sum."""

    x: Array
    s: Array
    z: Array


def expand(
    solve: Solve,
    sides: Sides,
    at: Term,
    dual: Array,
    primal: Array | None,
    theta: Polynomial,
    products: list[Array],
) -> list[Term]:
    """The series at a point, up to the order for which `products` gives the coefficients of s z.

    Matching powers of alpha gives each order a linear system, all with the matrix that `solve` inverts.
    """
    terms = [at]
    for k, wanted in enumerate(products, start=1):
        for i in range(1, k):
            wanted = wanted - terms[i].s * terms[k - i].z
        ratio, share = wanted / at.s, coefficient(theta, k)
        u = sides.spread(ratio) + share * dual if share else sides.spread(ratio)
        x = solve(u, share * primal if share and primal is not None else None)
        s = sides.gather(x)
        terms.append(Term(x, s, ratio - at.z / at.s * s))
    return terms


def horner(coefficients: list[Array] | Polynomial, alpha: Array) -> Array:
    total = coefficients[-1] * alpha
    for earlier in coefficients[-2:0:-1]:
        total += earlier
        total *= alpha
    return total + coefficients[0]
