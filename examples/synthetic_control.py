"""Estimate the effect of a policy on one region from a weighted mean of the others.

The panel is generated here: 40 regions follow three common factors, and from year 30 on a policy lowers
the outcome of one of them by 0.4 a year.
"""

import matplotlib.pyplot as plt
import numpy as np

import galahad_xp as gx

rng = np.random.default_rng(3)
years, start = np.arange(45), 30
factors = np.cumsum(rng.normal(0.2, 1, (45, 3)), axis=0)
panel = 50 + factors @ rng.uniform(0, 2, (3, 40)) + rng.normal(0, 2, 40) + rng.normal(0, 0.3, (45, 40))
effect = -0.4 * np.maximum(years - start + 1, 0)
treated, donors = panel[:, 0] + effect, panel[:, 1:]

result = gx.sllsb.solve(donors[:start], treated[:start])
synthetic, chosen = donors @ result.x, np.flatnonzero(result.x)
print(result)
print(f"{len(chosen)} of 39 donors have weight; the others have exactly none")
print(f"effect in the last year: {treated[-1] - synthetic[-1]:.1f} estimated, {effect[-1]:.1f} true")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 1), layout="constrained")
left.plot(years, donors, color="0.85", linewidth=0.7)
left.plot(years, treated, "k", label="treated")
left.plot(years, synthetic, "C0--", label="synthetic control")
left.axvline(start - 0.5, color="0.4", linestyle=":")
left.set(xlabel="year", ylabel="outcome")
left.legend()
right.barh([f"region {j + 1}" for j in chosen], result.x[chosen])
right.set(xlabel="weight")
figure.savefig("synthetic_control.png", dpi=90)
print("saved synthetic_control.png")
