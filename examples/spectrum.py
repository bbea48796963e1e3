"""Fitting a spectrum. docs/tutorials/spectrum.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np

import galahad_xp as gx

rng = np.random.default_rng(0)
wavelengths, candidates = np.linspace(480, 620, 700), np.arange(500, 600, 0.5)
A = np.exp(-0.5 * ((wavelengths[:, None] - candidates) / 4) ** 2)

lines = {520: 300, 545: 800, 552: 500, 580: 150}
counts = A[:, np.searchsorted(candidates, list(lines))] @ list(lines.values())
noise = np.sqrt(4 + counts / 10)  # the standard deviation of each measurement
b = counts + noise * rng.standard_normal(700)

fit = gx.blls.solve(A, b, x_l=0, w=1 / noise**2)
print(fit.success, f"{np.count_nonzero(fit.x)} of {len(candidates)} candidates are used")
print(f"chi-squared for each measurement: {np.mean((fit.r / noise) ** 2):.2f}")

used = np.flatnonzero(fit.x)
for group in np.split(used, np.flatnonzero(np.diff(used) > 6) + 1):
    strength = fit.x[group].sum()
    if strength > 10:
        print(f"{candidates[group] @ fit.x[group] / strength:.1f} nm, strength {strength:.0f}")

print(abs(np.linalg.lstsq(A, b)[0]).max() > 1e6)

figure, axis = plt.subplots(figsize=(8, 3.6), layout="constrained")
axis.plot(wavelengths, b, ".", color="0.65", markersize=3, label="measured")
axis.plot(wavelengths, A @ fit.x, "C0", linewidth=1, label="fitted")
axis.vlines(candidates, 0, fit.x, "C3", label="lines found")
axis.set(xlabel="wavelength, nm", ylabel="counts")
axis.legend()
figure.savefig("spectrum.png", dpi=90)
