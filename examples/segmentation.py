"""Segment a phantom and a photograph into three classes, clean and with 30% bright noise.

The likelihood fit is shown beside the robust ones. The picture is saved in the given folder.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from skimage.data import camera

import pymc_dm as dm

DIVERGENCES = ("kl", "hellinger", "vned", "ned")
MEANS = np.array([30, 90, 160])
# Three classes, and the outliers.
COLOURS = ListedColormap(["#111111", "#888888", "#F4F4F4", "#D55E00"])


def phantom(rng: np.random.Generator) -> np.ndarray:
    """A bright disc in a grey ring on a dark ground, each a third of the image."""
    rows, columns = np.indices((770, 776))
    radius = np.hypot(rows - 384.5, columns - 387.5)
    classes = 2 - np.digitize(radius, np.quantile(radius, [1 / 3, 2 / 3]))
    return rng.poisson(MEANS[classes]).astype(np.uint8)


def with_noise(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Replace 30% of the pixels by Poisson(250) values, clipped at 255."""
    noise = rng.poisson(250, image.shape).clip(max=255).astype(np.uint8)
    return np.where(rng.random(image.shape) < 0.3, noise, image)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    folder = parser.parse_args().folder

    rng, images, rows = np.random.default_rng(0), {}, {}
    for name, image in {"phantom": phantom(rng), "camera": camera()}.items():
        images |= {name: image, f"noisy {name}": with_noise(image, rng)}

    figure, axes = plt.subplots(4, 5, figsize=(11, 9.6), layout="constrained")
    for (name, image), (first, *others) in zip(images.items(), axes, strict=True):
        first.imshow(image, cmap="gray", vmin=0, vmax=255)
        first.set_title(name)
        for divergence, ax in zip(DIVERGENCES, others, strict=True):
            labels, outliers, idata = dm.segment(image, divergence=divergence, random_seed=1)
            means = idata["estimate"]["lam"].values
            rows[name, divergence] = [*means, 100 * outliers.mean()]
            shown = np.where(outliers, 3, labels)
            ax.imshow(shown, cmap=COLOURS, vmin=0, vmax=3, interpolation="nearest")
            ax.set_title(f"{divergence}: {', '.join(f'{mean:.0f}' for mean in means)}")
    for ax in axes.flat:
        ax.set(xticks=[], yticks=[])
    figure.suptitle("Each fit's classes in grey, under their means; its outliers in orange")
    figure.savefig(folder / "segmentation.png", dpi=100)

    print(pd.DataFrame(rows, index=["dark", "middle", "bright", "outliers, %"]).T.round(1))


if __name__ == "__main__":
    main()
