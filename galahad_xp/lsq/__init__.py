"""The least-squares engine that BLLS and SLLSB share. They differ only in their `Region`.

`fit` is the way in. `choice` lines up the `methods`, which solve their equations by the `systems`. `driver` runs
them on the problems that are still unsolved, and `problem` alone says what counts as solved. `passes` reduce the
problems that one solve cannot settle to a few that it can.
"""
