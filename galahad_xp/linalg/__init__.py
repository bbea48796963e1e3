"""Linear algebra that the solvers share: checked input, storage schemes, factorized systems, Krylov steps."""
