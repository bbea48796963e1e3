"""A synthetic control and its placebos. docs/tutorials/synthetic_control.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np

import galahad_xp as gx

rng = np.random.default_rng(3)
years, start = np.arange(45), 30
trends = np.cumsum(rng.normal(0.2, 1, (45, 3)), axis=0)
panel = 50 + trends @ rng.uniform(0, 2, (3, 40)) + rng.normal(0, 2, 40) + rng.normal(0, 0.3, (45, 40))
effect = -0.4 * np.maximum(years - start + 1, 0)
treated, donors = panel[:, 0] + effect, panel[:, 1:]

w = np.linspace(0.5, 1.5, start)
fit = gx.sllsb.solve(donors[:start], treated[:start], w=w)
gap = treated - donors @ fit.x
print(fit.success, f"{np.count_nonzero(fit.x)} of 39 donors have weight")
print(f"effect in the last year: {gap[-1]:.1f} estimated, {effect[-1]:.1f} true")

even = gx.sllsb.solve(donors[:start], treated[:start], x0=fit.x)
print(f"with even weights: {treated[-1] - donors[-1] @ even.x:.1f}")

placebos = gx.sllsb.solve(donors[:start], donors[:start], w=w, x_u=1 - np.eye(39))
gaps = np.column_stack([gap, donors - donors @ placebos.x])
ratios = np.sqrt(np.mean(gaps[start:] ** 2, axis=0) / np.mean(gaps[:start] ** 2, axis=0))
print(placebos.success, f"p = {np.mean(ratios >= ratios[0]):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.plot(years, treated, "k", label="treated")
left.plot(years, donors @ fit.x, "C0--", label="synthetic control")
left.set(xlabel="year", ylabel="outcome")
left.legend()
right.plot(years, gaps[:, 1:], color="0.75", linewidth=0.7)
right.plot(years, gap, "k")
right.set(xlabel="year", ylabel="gap, with the placebos in grey")
for axis in left, right:
    axis.axvline(start - 0.5, color="0.4", linestyle=":")
figure.savefig("synthetic_control.png", dpi=85)
