"""The covariance of an estimate from the influences of units that may come in clusters."""

import numpy as np
from scipy import sparse

from pymc_dm.arrays import Array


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


def effective_freedom(influences: Array, clusters: Array, gradients: Array) -> Array:
    """The degrees of freedom of each quantity, whose gradient is a row of `gradients`.

    They are fewer than G - 1 where a few clusters hold most of a quantity's squared influences,
    as the large ones do, or those with an extreme value of a covariate that is constant in each.
    """
    total, squares = np.zeros((2, len(gradients)))
    for label in np.unique(clusters):
        root, _ = clustered_root(influences[clusters == label], None)
        share = ((gradients @ root) ** 2).sum(axis=1)
        total, squares = total + share, squares + share**2
    return np.asarray(np.fmax(total**2 / squares - 1, 1))
