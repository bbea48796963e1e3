"""Sampling a metabolic model. docs/tutorials/metabolism.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np

import galahad_xp as gx

reactions = {  # what each makes and uses, and its bounds
    "uptake": ({"sugar": 1}, 0, 10),
    "glycolysis": ({"sugar": -1, "pyruvate": 2, "ATP": 2}, 0, 1000),
    "respiration": ({"pyruvate": -1, "ATP": 14}, 0, 4),
    "fermentation": ({"pyruvate": -1, "lactate": 1}, -1000, 1000),
    "excretion": ({"lactate": -1}, 0, 1000),
    "upkeep": ({"ATP": -1}, 8, 1000),
    "growth": ({"sugar": -1, "pyruvate": -2, "ATP": -40}, 0, 1000),
    "side branch": ({"pyruvate": -1, "acetate": 1}, 0, 1000),
    "dead end": ({"acetate": -1, "ethanol": 1}, -1000, 1000),
}
terms, lower, upper = zip(*reactions.values(), strict=True)
metabolites = sorted(set().union(*terms))
S = np.array([[term.get(metabolite, 0) for term in terms] for metabolite in metabolites])

centre = gx.wcp.solve(S, c_l=0, c_u=0, x_l=lower, x_u=upper, axes=True)
blocked = centre.x_constant & (abs(centre.x) < 1e-9)
print(centre.success, f"the set has {centre.axes.shape[1]} dimensions")
for name, flux, is_blocked in zip(reactions, centre.x, blocked, strict=True):
    print(f"{name:13}", "blocked" if is_blocked else f"{flux:7.2f}")

rng = np.random.default_rng(0)
moving = ~centre.x_constant
samples = np.tile(centre.x, (4000, 1))
for _ in range(100):
    directions = rng.standard_normal((4000, centre.axes.shape[1])) @ centre.axes.T
    ends = np.stack([lower - samples, upper - samples])[..., moving] / directions[:, moving]
    back, forth = ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)
    samples += rng.uniform(back, forth)[:, None] * directions

fluxes = dict(zip(reactions, samples.T, strict=True))
print(abs(samples @ S.T).max() < 1e-9, f"mean growth {fluxes['growth'].mean():.1f}")

greedy = gx.wcp.solve(S, c_l=0, c_u=0, x_l=np.where([name == "growth" for name in reactions], 3, lower), x_u=upper)
print(greedy.status.name)
for name, weight in zip(reactions, greedy.certificate.z, strict=True):
    if weight:
        print("the lower" if weight > 0 else "the upper", "bound of", name)

figure, axes = plt.subplots(1, 4, figsize=(10, 2.6), layout="constrained")
for axis, name in zip(axes, ("uptake", "respiration", "excretion", "growth"), strict=True):
    axis.hist(fluxes[name], 30, color="0.7")
    axis.axvline(centre.x[list(reactions).index(name)], color="C3")
    axis.set(xlabel=name, yticks=[])
figure.savefig("metabolism.png", dpi=85)
