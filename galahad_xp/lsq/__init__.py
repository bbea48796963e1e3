"""The least-squares engine that BLLS and SLLSB share. They differ only in their `Region`.

`fit` is the way in. `route` lines up the `methods`, which solve their equations by the `systems`. `driver` runs them
on the problems that are still unsolved, and `judge` alone says what counts as solved. `passes` reduce the problems
that one solve cannot settle to a few that it can. `tuning` has the thresholds of the route, and `costs` its estimates.

A has o rows (observations) and n columns. A variable is *held* on a bound or else *free*, and a *face* is a choice of
the free ones. A bound holds *in vain* if the objective would fall on leaving it. A *cohort* is a set of variables with
a given sum. A start is *warm* if it is a guess of the face, and *cold* if not. A *price* is an estimate of seconds,
from operations counted in the units of a `Machine`. `Point` defines *slope*, *error* and *scale*.
"""
