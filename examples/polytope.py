"""The centre of a polygon."""

import matplotlib.pyplot as plt
import numpy as np

import galahad_xp as gx

A = np.array([[1.0, 2], [3, 1], [-1, 1], [1, -3]])
c_u = np.array([8.0, 12, 2.5, 2])
centre = gx.wcp.solve(A, c_u=c_u, x_l=0)
print(centre)

x, y = np.meshgrid(np.linspace(-0.3, 4.3, 600), np.linspace(-0.3, 4, 600))
slacks = np.stack([x, y, *(bound - a * x - b * y for (a, b), bound in zip(A, c_u, strict=True))])
figure, axis = plt.subplots(figsize=(5, 4.6), layout="constrained")
axis.contour(x, y, slacks.min(axis=0), [0], colors="k")
axis.contour(x, y, np.maximum(slacks, 0).prod(axis=0) ** (1 / 6), 8, linewidths=0.8)
axis.plot(*centre.x, "C3o")
axis.set(title="The centre, and contours of the slacks' product", aspect="equal")
figure.savefig("polytope.png", dpi=90)
print("saved polytope.png")
