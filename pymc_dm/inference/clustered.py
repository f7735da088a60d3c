"""The covariance of an estimate from the influences of units that may come in clusters."""

import numpy as np
from scipy import sparse

from pymc_dm.arrays import Array
from pymc_dm.errors import IdentifiabilityWarning, warn
from pymc_dm.inference.delta import Evaluate, linearised
from pymc_dm.inference.godambe import Godambe

# A variance below this share of that of independent units is rounding error.
_CANCELLED = 1e-7
# With more clusters than this, t is close to the normal even if they count unequally.
_FEW_CLUSTERS = 50


def clustered_root(influences: Array, clusters: Array | None) -> tuple[Array, float]:
    """A (parameter, direction) square root of the covariance, and its degrees of freedom.

    `influences` is (unit, parameter): each unit's share of the estimate's error, its sampling
    weight included. G clusters lose a degree of freedom to the estimate, so their variance is
    multiplied by G / (G - 1), and intervals take Student's t with G - 1 degrees of freedom.
    """
    freedom = np.inf
    if clusters is not None:
        labels, codes = np.unique(clusters, return_inverse=True)
        members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        freedom = len(labels) - 1
        influences = members @ influences * np.sqrt(len(labels) / freedom)
    return np.asarray(np.linalg.qr(influences, mode="r")).T, freedom


def warn_of_lone_clusters(root: Array, independent: Array) -> None:
    """Compare the roots of the covariance with the clusters and without them."""
    if ((root**2).sum(axis=1) < _CANCELLED * (independent**2).sum(axis=1)).any():
        warn(
            "A parameter is determined by one cluster alone, so the clusters cannot show its "
            "error, and its standard error is far too small. Use smaller clusters, or none.",
            IdentifiabilityWarning,
        )


def with_freedom_by_quantity(
    found: Godambe, influences: Array, clusters: Array | None, quantities: Evaluate, x: Array
) -> Godambe:
    """The same with the degrees of freedom of each quantity, if there are few clusters.

    They are fewer than G - 1 where a few clusters hold most of a quantity's squared influences,
    as the large ones do, or those with an extreme value of a covariate that is constant in each.
    """
    if clusters is None or found.degrees_of_freedom >= _FEW_CLUSTERS:
        return found
    slopes = linearised(quantities, x, found).values()
    gradients = np.concatenate([each.reshape(-1, len(x)) for _, each in slopes])
    total, squares = np.zeros((2, len(gradients)))
    for label in np.unique(clusters):
        root, _ = clustered_root(influences[clusters == label], None)
        share = ((gradients @ root) ** 2).sum(axis=1)
        total, squares = total + share, squares + share**2
    return found._replace(freedom_by_quantity=np.fmax(total**2 / squares - 1, 1))
