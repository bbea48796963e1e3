"""Curves of a known shape. docs/tutorials/growth.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import BSpline

import galahad_xp as gx

rng = np.random.default_rng(1)
days, grid = np.linspace(0, 60, 25), np.linspace(0, 60, 200)
final, pace = rng.uniform(30, 50, 500), rng.uniform(8, 25, 500)
truth = final * (1 - np.exp(-grid[:, None] / pace))
heights = final * (1 - np.exp(-days[:, None] / pace)) + rng.normal(0, 3, (25, 500))

knots = np.linspace(0, 60, 10)
basis = BSpline(np.r_[0, 0, 0, knots, 60, 60, 60], np.eye(12), 3)
C = np.vstack([basis(0), basis(60, nu=1), basis(knots, nu=2)])
c_l = np.r_[0, 0, np.full(10, -np.inf)]
c_u = np.r_[0, np.inf, np.zeros(10)]

shaped = gx.clls.solve(basis(days), heights, C, c_l, c_u)
plain = gx.blls.solve(basis(days), heights)
for name, fit in ("plain", plain), ("shaped", shaped):
    curves = basis(grid) @ fit.x
    falling = np.mean(np.diff(curves, axis=0).min(axis=0) < -1e-9)
    print(f"{name}: {fit.success}, error {np.sqrt(np.mean((curves - truth) ** 2)):.1f}, {falling:.0%} fall somewhere")

print(f"{np.count_nonzero(shaped.c_stat[1])} of 500 curves end level")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for plant, axis in enumerate(axes):
    axis.plot(days, heights[:, plant], ".", color="0.5")
    axis.plot(grid, truth[:, plant], "k:", label="truth")
    axis.plot(grid, basis(grid) @ plain.x[:, plant], "C1", linewidth=0.8, label="plain")
    axis.plot(grid, basis(grid) @ shaped.x[:, plant], "C0", label="rising and concave")
    axis.set(xlabel="day")
axes[0].set(ylabel="height")
axes[0].legend()
figure.savefig("growth.png", dpi=85)
