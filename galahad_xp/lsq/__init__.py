"""The least-squares engine that BLLS and SLLSB share. They differ only in their `Region`.

`fit` is the way in. `strategy` lines up the methods (`gradient`, `pivoting`, `interior`), `driver`
runs them on the columns that are still unsolved, and `problem` alone says what counts as solved.
"""
