"""Restore a blurred, noisy photograph, keeping every pixel within [0, 1].

The photograph is scikit-image's `camera` (CC0, by Lav Varshney).
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from skimage.data import camera

import galahad_xp as gx

photo = np.clip(1.3 * camera()[40:296, 120:376] / 255 - 0.1, 0, 1)
k = len(photo)

taps = np.exp(-0.5 * (np.arange(-4, 5) / 1.8) ** 2)
line = sp.diags_array(taps / taps.sum(), offsets=range(-4, 5), shape=(k, k))
A = sp.kron(line, line, format="csr")
b = A @ photo.ravel() + 0.003 * np.random.default_rng(0).standard_normal(k * k)

# The regularization pulls towards the blurred picture, which keeps the noise from growing.
result = gx.blls.solve(A, b, x_l=0, x_u=1, sigma=2e-3, x_s=b)
print(result)
print(f"{np.count_nonzero(result.x_stat)} of {k * k} pixels are exactly black or white")

figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for axis, title, pixels in zip(axes, ("original", "blurred", "restored"), (photo.ravel(), b, result.x), strict=True):
    error = np.sqrt(np.mean((pixels - photo.ravel()) ** 2))
    axis.imshow(pixels.reshape(k, k), cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{title}, error {error:.3f}" if error else title, xticks=[], yticks=[])
figure.savefig("deblur.png", dpi=90)
print("saved deblur.png")
