"""Fill in an image's missing pixels, and draw the map of their uncertainty. It needs matplotlib.

Usage: python examples/inpainting.py [inpainting.png] [SIDE]

Neighbouring pixels are a priori alike, and each pixel that is seen is seen with a little noise. The posterior
is Gaussian: its means are the restored image, and its standard deviations say where not to trust it.
"""

import sys

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import distbp

STEP, NOISE = 0.05, 0.02
"""The standard deviations of the difference between neighbours, and of an observation."""


def scene(side):
    """A sun over hills, with grey levels from 0 to 1."""
    down, across = np.mgrid[:side, :side] / side
    image = 0.55 + 0.3 * down
    image[np.hypot(across - 0.7, down - 0.28) < 0.12] = 1.0
    for height, waves, grey in ((0.55, 7, 0.45), (0.68, 11, 0.28), (0.82, 5, 0.1)):
        hill = down > height + 0.06 * np.sin(waves * across + 9 * height)
        image[hill] = (grey + 0.04 * np.sin(50 * (across + down)))[hill]
    return image


def seen_pixels(side, rng):
    """Half the pixels are lost at random, and all those under a scratch and three blots."""
    down, across = np.mgrid[:side, :side] / side
    seen = (rng.random((side, side)) < 0.5) & (np.abs(down - 0.9 + 0.8 * across) > 0.012)
    for x, y, radius in ((0.2, 0.25, 0.07), (0.6, 0.3, 0.04), (0.7, 0.72, 0.05)):
        seen &= np.hypot(across - x, down - y) > radius
    return seen


def main(path="inpainting.png", side=400):
    side, rng = int(side), np.random.default_rng(0)
    image, seen = scene(side), seen_pixels(side, rng)
    observed = image + NOISE * rng.standard_normal(image.shape)

    steps = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    weights = seen.ravel() / NOISE**2
    J = sp.kronsum(steps.T @ steps, steps.T @ steps) / STEP**2 + sp.diags_array(weights)
    m = distbp.marginals(J, weights * observed.ravel(), tol=1e-4)
    restored, deviation = m.mean.reshape(image.shape), np.sqrt(m.variance).reshape(image.shape)

    errors = (restored - image)[~seen]
    print(f"{m.n:,} pixels, {len(errors):,} missing: {m.summary}")
    print(f"every variance is within {m.error:.1e} of its size, proven")
    print(f"the missing pixels are off by {np.sqrt(np.mean(errors**2)):.3f}, root mean square")

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.set_facecolor("firebrick")
    left.imshow(np.where(seen, observed, np.nan), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    middle.imshow(restored, cmap="gray", vmin=0, vmax=1)
    figure.colorbar(right.imshow(deviation, cmap="viridis"), shrink=0.9)
    for axes, title in zip(
        (left, middle, right), ("Seen", "Posterior mean", "Standard deviation"), strict=True
    ):
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)
    return m, errors


if __name__ == "__main__":
    main(*sys.argv[1:])
