"""Curvature from differences of an exact gradient, and axes along which it is the identity."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from pymc_dm.arrays import Array

# In standard errors, if the function is a negative log-likelihood.
STEP = 0.01
# Each round of whitening stretches a nearly flat direction by at most the inverse root of this.
_RIDGE = 1e-6


class Point(Protocol):
    """A function at `x`. Its value is infinite where `x` is invalid."""

    @property
    def x(self) -> Array: ...
    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...


# From a vector, and an earlier point nearby on which it may build, to the `Point` there.
Function = Callable[[Array, Any], Any]
# Is shown an axis, the points ahead and behind, and the distance between them.
Watcher = Callable[[int, Any, Any, float], None]


def hessian(
    function: Function,
    at: Point,
    axes: Array,
    diagonal: Array,
    *,
    longest: float = 0.1,
    step: float = STEP,
    watcher: Watcher | None = None,
) -> Array:
    """The Hessian along the columns of `axes`, given a guess at its diagonal.

    No difference is longer than `longest`. With a `watcher` the differences are central.
    """
    step = max(step, 1e-5 * abs(at.value) ** 0.5)
    columns, lengths = np.zeros((axes.shape[1],) * 2), np.ones(axes.shape[1])
    for index, axis in enumerate(axes.T):
        length, most = min(step / (abs(diagonal[index]) ** 0.5 + 1e-300), longest), longest
        for _ in range(8):
            ahead = function(at.x + length * axis, at)
            behind = at if watcher is None else function(at.x - length * axis, at)
            if not max(ahead.value, behind.value) < np.inf:
                length = most = length / 100
                continue
            span = length * (1 if watcher is None else 2)
            columns[:, index], lengths[index] = (
                (ahead.gradient - behind.gradient) @ axes / span,
                span,
            )
            if watcher is not None:
                watcher(index, ahead, behind, span)
            ideal = min(step / (abs(columns[index, index]) ** 0.5 + 1e-300), most)
            slack = 30 if step < 0.5 else 1.5
            if ideal / slack <= length <= ideal * slack:
                break
            length = float(np.clip(ideal, length / 1e3, length * 1e3))
    # Each entry is measured twice. The longer difference has less rounding error.
    weighted = np.nan_to_num(columns) * lengths / (lengths + lengths[:, None])
    return np.asarray(weighted + weighted.T)


def positive(matrix: Array) -> Array:
    """The matrix with its curvatures made positive, so that Newton's step goes downhill."""
    size = np.abs(matrix)
    # At a saddle an axis can be flat by itself and still be coupled to another.
    coupling = size * (size / np.maximum(np.maximum(size.diagonal(), size), 1e-300))
    unit = np.sqrt(coupling.max(axis=1, initial=0)).clip(1e-150)
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    vectors = vectors * unit[:, None]
    return np.asarray((vectors * np.abs(values)) @ vectors.T)


def whitened(function: Function, at: Point, axes: Array, is_free: Array, size: float) -> Array:
    """Upper triangular axes, with those in the mask turned to give a curvature of `size` times I.

    Nearly collinear axes, as of a year and its square, take up to three rounds.
    """
    own, axes = axes[:, is_free], axes.copy()
    identity, guess = np.eye(own.shape[1]), np.full(own.shape[1], size)
    if not is_free.any():
        return axes
    measured = hessian(function, at, own, guess, longest=1e12)
    # An axis that nothing depends on keeps its length.
    is_used = measured.any(axis=0)
    curvature = positive(measured) * np.outer(is_used, is_used) / size + np.diag(~is_used)
    unit = np.sqrt(curvature.diagonal().clip(1e-290))
    plain = own = own / unit
    curvature = curvature / unit / unit[:, None]
    for later in (True, True, False):
        root = np.linalg.cholesky(curvature + _RIDGE * (identity + np.diag(curvature.diagonal()))).T
        own = own @ solve_triangular(root, identity)
        is_flat = root.diagonal() ** 2 < 1e-3
        if not (is_flat.any() and later):
            break
        curvature = positive(hessian(function, at, own, guess)) / size
    # What is still flat is redundant, and has no scale of its own.
    axes[:, is_free] = np.where(is_flat, plain, own)
    return axes
