"""The segmentation study, on scikit-image's phantom and photograph in place of the paper's."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import published
import skimage.data
from estimators import DEFAULT, EMPIRICAL
from report import show
from scipy import stats
from simulation import Run, progress

import pymc_dm as dm

# The class means that the paper fits to its own phantom.
PHANTOM_MEANS = np.array([29, 124, 219])
CLASSES = [f"{name}{k}" for name in ("w", "lam") for k in (1, 2, 3)]


def segmentation(run: Run) -> None:
    """There are no replicates: each image is one sample of over 100,000 pixels."""
    rng, photograph = np.random.default_rng(run.seed), skimage.data.camera()
    tissues = np.digitize(skimage.data.shepp_logan_phantom(), [0.15, 0.25])
    noise = rng.poisson(250, photograph.shape).clip(max=255)
    is_noise = rng.random(photograph.shape) < 0.3
    images = {
        "phantom": rng.poisson(PHANTOM_MEANS[tissues]).clip(max=255),
        "photograph": photograph,
        "noisy": np.where(is_noise, noise, photograph),
    }
    orders = (3,) if run.quick else (1, 2, 3, 4, 5)
    estimators = EMPIRICAL[-1:] if run.quick else (*EMPIRICAL, DEFAULT)
    cases = [
        (name, each, k)
        for each in estimators
        for k in orders
        for name in images
        if name != "noisy" or k in (3, 4)
    ]
    fits = {}
    with warnings.catch_warnings():
        # Too few classes leave many outliers, and too many are not identified.
        warnings.simplefilter("ignore", dm.DataWarning)
        warnings.simplefilter("ignore", dm.IdentifiabilityWarning)
        for name, each, k in progress(cases, run.name):
            fits[name, each["divergence"], k] = dm.segment(
                images[name],
                k,
                **each,
                backend=run.backend,
                random_seed=run.seed,
                **run.fit_keywords,
            )

    criteria, classes, recovery = {}, {}, {}
    for (name, divergence, k), (labels, _, idata) in fits.items():
        w, lam = (idata["estimate"][each].values for each in ("w", "lam"))
        if name == "noisy":
            # A fourth class is for the noise, and a pixel that it takes has lost its own.
            is_kept = labels == fits["photograph", divergence, 3].labels
            recovery[divergence, k] = {"means": lam.round(1), "%": 100 * is_kept[~is_noise].mean()}
            continue
        criteria.setdefault((name, divergence), {})[k] = _criterion(idata, divergence)
        if k == 3:
            classes[name, divergence] = dict(zip(CLASSES, [*w, *lam], strict=True))
    show(
        "The criterion for each K, on the paper's scales. Its images are not ours.",
        _beside(criteria, published.IMAGE_CRITERIA, [1, 2, 3, 4, 5]),
    )
    show("Three classes", _beside(classes, published.IMAGE_CLASSES, CLASSES))
    show(
        "The photograph with 30% noise, by divergence and K: the class means, and the percentage\n"
        "of untouched pixels that keep the class that they have without the noise",
        pd.DataFrame.from_dict(recovery, orient="index").round(1),
    )


def _criterion(idata: Any, divergence: str) -> float:
    """GDIC, with D scaled and shifted as the paper has it. That leaves its minimiser alone."""
    d, gdic, n = (float(idata["fit"][each]) for each in ("divergence", "gdic", "n_observations"))
    if divergence == "kl":
        return 2 * n * (gdic + stats.entropy(idata["cells"]["observed"].values))
    return gdic - d + {"hellinger": d / 2, "vned": (d + 1) / np.e, "ned": d}[divergence]


def _beside(ours: dict[Any, Any], theirs: dict[Any, list[float]], columns: list[Any]) -> Any:
    rows = {}
    for case in sorted(ours, key=lambda case: case[0]):
        rows[*case, "ours"] = ours[case]
        if case in theirs:
            rows[*case, "paper"] = dict(zip(columns, theirs[case], strict=True))
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), columns)
    return table.map("{:.5g}".format, na_action="ignore").fillna("")
