"""The centre of a polygon, and the blocked reactions of a small flux network."""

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
axis.set(title="The analytic centre, and the barrier's contours", aspect="equal")
figure.savefig("polytope.png", dpi=90)
print("saved polytope.png")

# At a steady state each metabolite is made as fast as it is used. Nothing uses E, and nothing makes F.
reactions = {
    "uptake": {"A": 1},
    "A to B": {"A": -1, "B": 1},
    "A to C": {"A": -1, "C": 1},
    "C to B": {"C": -1, "B": 1},
    "C to D": {"C": -1, "D": 1},
    "D to E": {"D": -1, "E": 1},
    "B and F to C": {"B": -1, "F": -1, "C": 2},
    "growth": {"B": -2},
}
S = np.array([[reaction.get(metabolite, 0) for reaction in reactions.values()] for metabolite in "ABCDEF"])
flux = gx.wcp.solve(S, c_l=0, c_u=0, x_l=0, x_u=[10, *[1000] * 7])
print(f"\n{flux.message}")
blocked = flux.x_constant & (abs(flux.x) < 1e-9)
for name, rate, is_blocked in zip(reactions, flux.x, blocked, strict=True):
    print(f"  {name:14}{rate:8.3f}  {'blocked' if is_blocked else ''}")
