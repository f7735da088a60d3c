"""The paper's estimators and the package's, as pairs of a density's name and a divergence."""

from typing import Any

import pymc_dm as dm

ROBUST = ("hellinger", "vned")
DEFAULT = {"density": "auto", "divergence": "ned"}
EMPIRICAL = [{"density": "empirical", "divergence": each} for each in ("kl", *ROBUST)]

KERNELS: dict[str, dict[str, Any]] = {
    "triangular-1": {"kernel": "triangular", "arm": 1},
    "triangular-2": {"kernel": "triangular", "arm": 2},
    "binomial": {"kernel": "binomial"},
    "poisson": {"kernel": "poisson"},
    "negative-binomial": {"kernel": "negative_binomial"},
}
DENSITIES = ("empirical", *KERNELS, "auto")


def with_density(name: str) -> list[dict[str, str]]:
    """The estimators in one column of the paper's tables, and two variants of a kernel's."""
    if name not in KERNELS:
        return {"empirical": EMPIRICAL, "auto": [DEFAULT]}[name]
    return [
        *({"density": name, "divergence": each} for each in ROBUST),
        {"density": f"{name} seen", "divergence": "hellinger"},
        {"density": f"{name} model", "divergence": "hellinger"},
    ]


def count_density(name: str, bandwidth: str) -> str | dm.DiscreteKernel:
    """The `density` argument for a name."""
    kernel, _, variant = name.partition(" ")
    if kernel not in KERNELS:
        return name
    return dm.DiscreteKernel(
        **KERNELS[kernel], bandwidth=bandwidth, smooth_model=variant == "model"
    )
