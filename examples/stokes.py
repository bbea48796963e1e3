"""Stokes flow in a closed box, in two dimensions and in three. docs/tutorials/stokes.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import galahad_xp as gx

k = 48
step = k * (sp.eye_array(k, k - 1) - sp.eye_array(k, k - 1, k=-1))
along = step.T @ step
across = step @ step.T + 2 * k**2 * sp.diags_array(np.r_[1.0, np.zeros(k - 2), 1.0])  # no slip at the walls
H = sp.block_diag([sp.kronsum(along, across), sp.kronsum(across, along)])
A = -sp.hstack([sp.kron(sp.eye_array(k), step), sp.kron(step, sp.eye_array(k))])
m, n = A.shape

f = np.zeros((2, k, k - 1))
f[0, -1] = 2 * k**2  # the lid drags the top row along
rhs = np.r_[f.ravel(), np.zeros(m)]

flow = gx.sbls.solve(H, A, rhs=rhs)
print(flow.success, f"{m} constraints of rank {flow.rank}")
print(abs(A @ flow.x).max() < 1e-9)
pressure = flow.y - flow.y.mean()

factors = gx.sbls.factorize(H, A)
print(factors.status.name, np.allclose(factors.solve(-rhs)[:n], -flow.x))

try:
    factors.solve(np.r_[f.ravel(), 0.25, np.zeros(m - 1)])
except gx.FactorizationError as error:
    print(error)

u, v = flow.x[: n // 2].reshape(k, k - 1), flow.x[n // 2 :].reshape(k - 1, k)
corners = np.arange(1, k) / k
figure, axis = plt.subplots(figsize=(5.4, 4.4), layout="constrained")
image = axis.imshow(pressure.reshape(k, k), "RdBu_r", vmin=-20, vmax=20, origin="lower", extent=(0, 1, 0, 1))
axis.streamplot(corners, corners, (u[1:] + u[:-1]) / 2, (v[:, 1:] + v[:, :-1]) / 2, color="k", linewidth=0.6)
figure.colorbar(image, label="pressure")
figure.savefig("stokes.png", dpi=85)


def in_one_direction(M, axis, sizes):
    first, second, third = (M if other == axis else sp.eye_array(size) for other, size in enumerate(sizes))
    return sp.kron(sp.kron(first, second, format="csr"), third, format="csr")


def cube(k):
    step = k * (sp.eye_array(k, k - 1) - sp.eye_array(k, k - 1, k=-1))
    along, across = step.T @ step, step @ step.T + 2 * k**2 * sp.diags_array(np.r_[1.0, np.zeros(k - 2), 1.0])
    H, A = [], []
    for axis in range(3):
        sizes = [k - (other == axis) for other in range(3)]
        H.append(sum(in_one_direction(along if other == axis else across, other, sizes) for other in range(3)))
        A.append(-in_one_direction(step, axis, sizes))
    f = np.zeros((3, k - 1, k * k))
    f[0, :, -k:] = 2 * k**2  # the lid
    return sp.block_diag(H, format="csr"), sp.hstack(A, format="csr"), np.r_[f.ravel(), np.zeros(k**3)]


for k in (16, 32):
    H, A, rhs = cube(k)
    flow = gx.sbls.solve(H, A, rhs=rhs, preconditioner="block")
    print(len(rhs), "unknowns:", flow.success, flow.iter < 100, flow.nfacts)
