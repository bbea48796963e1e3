"""Find the share of four materials in every pixel of a hyperspectral image, as one batch.

The scene and the spectra are generated here.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import galahad_xp as gx

rng = np.random.default_rng(1)
k, bands, materials = 150, 120, 4
spectra = 0.5 + gaussian_filter(rng.standard_normal((bands, materials)), (8, 0))
fields = np.maximum(gaussian_filter(rng.standard_normal((materials, k, k)), (0, 9, 9)) + 0.01, 1e-6) ** 2
truth = (fields / fields.sum(axis=0)).reshape(materials, -1)
pixels = spectra @ truth + 0.02 * rng.standard_normal((bands, k * k))

result = gx.sllsb.solve(spectra, pixels)
print(result)
print(f"mean error of a share: {np.abs(result.x - truth).mean():.3f}")

figure, axes = plt.subplots(2, materials, figsize=(10, 5), layout="constrained")
for row, title, shares in zip(axes, ("true", "found"), (truth, result.x), strict=True):
    for material, axis in enumerate(row):
        image = axis.imshow(shares[material].reshape(k, k), vmin=0, vmax=1)
        axis.set(title=f"material {material + 1}, {title}", xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="share")
figure.savefig("unmixing.png", dpi=70)
print("saved unmixing.png")
