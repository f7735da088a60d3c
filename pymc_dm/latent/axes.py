"""Axes for a fit of units, along which no column's units or collinearity can be felt."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dm.arrays import Array
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.objective.scales import FREEDOM, Scales
from pymc_dm.optimise.curvature import hessian, made_positive, restricted

# Each round stretches a nearly flat direction by at most the inverse root of this.
_RIDGE = 1e-6


def whitened(criterion: Criterion, at: State, is_linear: Array) -> Scales:
    """Scales that give the masked coordinates the identity as the curvature of one unit.

    Nearly collinear coordinates, as of a year and its square, take up to three rounds.
    """
    identity = np.eye(is_linear.sum())

    def scales_along(own: Array) -> Scales:
        axes = np.eye(len(at.x))
        axes[np.ix_(is_linear, is_linear)] = own
        unit, freedom = axes.diagonal().copy(), np.where(is_linear, FREEDOM, 1)
        return Scales(at.x * is_linear, unit, is_linear, np.zeros(len(unit)), freedom, axes / unit)

    def measured_along(own: Array, longest: float = 1e-2) -> Array:
        scales = scales_along(own)
        function = replace(criterion, scales=scales).following(at)
        found = hessian(
            *restricted(function, replace(at, scales=scales), is_linear), longest=longest
        )
        return np.asarray(found * np.outer(own.diagonal(), own.diagonal()) / criterion.size)

    if not is_linear.any():
        return scales_along(identity)
    measured = measured_along(identity, longest=1e12)
    # An axis that nothing depends on keeps its length.
    is_used = measured.diagonal() != 0
    curvature = made_positive(measured) * np.outer(is_used, is_used) + np.diag(~is_used)
    unit = np.sqrt(curvature.diagonal().clip(1e-290))
    plain = own = identity / unit
    curvature = curvature / unit / unit[:, None]
    for later in (True, True, False):
        root = np.linalg.cholesky(curvature + _RIDGE * (identity + np.diag(curvature.diagonal()))).T
        own = own @ solve_triangular(root, identity)
        is_flat = root.diagonal() ** 2 < 1e-3
        if not (is_flat.any() and later):
            break
        curvature = made_positive(measured_along(own))
    # What is still flat is redundant, and has no scale of its own.
    return scales_along(np.where(is_flat, plain, own))
