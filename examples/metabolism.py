"""Sampling a metabolic model. docs/tutorials/metabolism.md explains each step."""

import hopsy
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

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
S = pd.DataFrame(terms, index=list(reactions)).fillna(0).T  # a row for each metabolite

centre = gx.wcp.solve(S, c_l=0, c_u=0, x_l=lower, x_u=upper, axes="largest")
blocked = centre.x_constant & (abs(centre.x) < 1e-9)
print(centre.success, f"the set has {centre.axes.shape[1]} dimensions")
print("blocked:", *S.columns[blocked], sep="\n  ")

B, h = centre.rounded
problem, proposal = hopsy.Problem(B, h), hopsy.UniformCoordinateHitAndRunProposal
chains = [hopsy.MarkovChain(problem, proposal, starting_point=np.zeros(B.shape[1])) for _ in range(4)]
streams = [hopsy.RandomNumberGenerator(seed=0, stream=k) for k in range(4)]
u = hopsy.sample(chains, streams, n_samples=1000, thinning=20)[1][:, 100:]
samples = centre.x + u @ centre.axes.T  # by chain, draw and reaction

moving = samples[..., ~centre.x_constant]
sizes, rhat = hopsy.ess(moving), hopsy.rhat(moving)
print(f"worst effective sample size: over {sizes.min() // 1000 * 1000:.0f} of {u.shape[0] * u.shape[1]} draws")
print("mixed:", sizes.min() >= 400 and rhat.max() < 1.01)
print(f"mean growth {samples[..., S.columns.get_loc('growth')].mean():.1f}")

greedy = gx.wcp.solve(S, c_l=0, c_u=0, x_l=np.where(S.columns == "growth", 3, lower), x_u=upper)
print(greedy.status.name)
for name, side, value in sorted(bound for bound in greedy.conflict if not bound.is_row):
    print(f"the {side} bound of {name}, {value:g}")

figure, axes = plt.subplots(1, 4, figsize=(10, 2.6), layout="constrained")
for axis, name in zip(axes, ("uptake", "respiration", "excretion", "growth"), strict=True):
    axis.hist(samples[..., S.columns.get_loc(name)].ravel(), 30, color="0.7")
    axis.axvline(centre.x[S.columns.get_loc(name)], color="C3")
    axis.set(xlabel=name, yticks=[])
figure.savefig("metabolism.png", dpi=85)
