"""Iterations of projected conjugate gradients for each preconditioner, on the control of Poisson's equation.

Choose a source u so that the state y, with -Laplacian y = u, comes close to a target:
minimize |y - target|^2 / 2 + beta |u|^2 / 2, discretized by bilinear finite elements.
"""

import numpy as np
import scipy.sparse as sp

import galahad_xp as gx

k, beta = 20, 1e-2
h = 1 / (k + 1)
stiffness = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k)) / h
mass = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(k, k)) * h / 6
M, K = sp.kron(mass, mass), sp.kron(stiffness, mass) + sp.kron(mass, stiffness)

grid = h * np.arange(1, k + 1)
target = np.outer(grid < 0.5, grid < 0.5).ravel()
H, A = sp.block_diag([M, beta * M]), sp.hstack([K, -M])
rhs = np.r_[M @ target, np.zeros(2 * k * k)]

choices = {
    2: "H itself",
    1: "the identity",
    3: "the diagonal of H",
    4: "a band of H",
    5: "the lumped mass matrix",
    11: "H outside the basis",
    12: "H without the basis' block",
    -1: "implicit, the identity",
    -2: "implicit, H outside the basis",
}
print(f"{'G':>3}  {'':32}{'iterations':>10}{'residual':>10}{'seconds':>9}")
for choice, name in choices.items():
    extra = {5: {"D": H.sum(axis=1)}, 3: {"min_diagonal": 0.0}}.get(choice, {})
    result = gx.sbls.solve(H, A, None, rhs, preconditioner=choice, **extra)
    print(f"{choice:3}  {name:32}{result.iter:10}{result.norm_residual:10.0e}{result.time:9.2f}  {result.message}")
