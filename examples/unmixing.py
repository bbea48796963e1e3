"""Unmixing an image cube. docs/tutorials/unmixing.md explains each step."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import galahad_xp as gx

rng = np.random.default_rng(1)
spectra = 0.5 + gaussian_filter(rng.standard_normal((60, 3)), (4, 0))
fields = np.exp(80 * gaussian_filter(rng.standard_normal((120, 160, 3)), (9, 9, 0)))
truth = fields / fields.sum(axis=-1, keepdims=True)
cube = truth @ spectra.T + 0.02 * rng.standard_normal((120, 160, 60))

cube[rng.random(cube.shape) < 0.1] = np.nan
cube[70:80, :, 30:] = np.nan
cube[20:35, 100:130] = np.nan

fit = gx.sllsb.solve(spectra, np.ma.masked_invalid(cube), axis=-1)
print(fit.success, fit.x.shape, fit.status.shape)
print(fit.x[0, 0].round(2), truth[0, 0].round(2))

hidden = np.isnan(cube).all(axis=-1)
shares = np.where(hidden[..., None], np.nan, fit.x)
errors = abs(shares - truth).mean(axis=-1)
print(f"{hidden.sum()} pixels are hidden")
print(f"mean error of a share: {np.nanmean(errors):.3f}, and {errors[70:80].mean():.3f} in the stripe")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
pictures = {"band 40": cube[..., 40], "shares found, as red, green and blue": np.nan_to_num(shares), "truth": truth}
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    axis.imshow(picture.clip(0, 1), cmap="gray")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("unmixing.png", dpi=80)
