"""Normal vectors with missing entries: each has the marginal density of those that were seen."""

import numpy as np

from pymc_dm.arrays import Array


class SeenNormals:
    """The log-density of some vectors, and its slopes in their mean and covariance."""

    def __init__(self, values: Array) -> None:
        self._shape, rows = values.shape, values.reshape(-1, values.shape[-1])
        self._is_seen, self._rows = ~np.isnan(rows), np.nan_to_num(rows)
        self._patterns, pattern = np.unique(self._is_seen, axis=0, return_inverse=True)
        self._pattern = pattern.ravel()

    def log_density(self, mean: Array, covariance: Array) -> Array:
        residual, pull, _, log_determinant = self._solved(mean, covariance)
        distance = np.einsum("ij,ij->i", residual, pull)
        constant = self._is_seen.sum(axis=1) * np.log(2 * np.pi)
        return np.asarray(-(distance + log_determinant + constant) / 2).reshape(self._shape[:-1])

    def slopes(self, mean: Array, covariance: Array, weights: Array) -> list[Array]:
        """The gradient of the weighted sum of the log-densities, shaped as the arguments are."""
        _, pull, precision, _ = self._solved(mean, covariance)
        weights, d = weights.ravel(), self._shape[-1]
        weighted = weights[:, None] * pull
        if covariance.size == d * d:
            totals = np.bincount(self._pattern, weights, len(precision))
            spread = (weighted.T @ pull - np.tensordot(totals, precision, 1)).reshape(d, d)
        else:
            spread = weighted[:, :, None] * pull[:, None] - weights[:, None, None] * precision
            spread = spread.reshape(*self._shape, d)
        return [
            summed_to(weighted.reshape(self._shape), mean.shape),
            summed_to(spread / 2, covariance.shape),
        ]

    def _solved(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array, Array]:
        """Residuals, precisions times them, the precisions, and each row's log-determinant."""
        d = self._shape[-1]
        residual = (self._rows - np.broadcast_to(mean, self._shape).reshape(-1, d)) * self._is_seen
        is_shared = covariance.size == d * d
        masks, place = (
            (self._patterns, self._pattern) if is_shared else (self._is_seen, slice(None))
        )
        if not is_shared:
            covariance = np.broadcast_to(covariance, (*self._shape, d))
        both = masks[:, :, None] & masks[:, None, :]
        # An unseen entry stands apart, with a variance of one.
        padded = np.where(both, covariance.reshape(-1, d, d), np.eye(d))
        try:
            log_determinant = 2 * np.log(np.linalg.cholesky(padded).diagonal(0, 1, 2)).sum(axis=1)
            precision = np.linalg.inv(padded) * both
        except np.linalg.LinAlgError:
            log_determinant, precision = np.full(len(padded), np.nan), padded * np.nan
        if len(precision) == 1:
            return residual, residual @ precision[0], precision, log_determinant
        pull = np.einsum("ijk,ik->ij", precision[place], residual)
        return residual, pull, precision, log_determinant[place]


def summed_to(array: Array, shape: tuple[int, ...]) -> Array:
    """The reverse of broadcasting from this shape."""
    if array.size == np.prod(shape, dtype=int):
        return np.asarray(array.reshape(shape), order="C")
    padded = (1,) * (array.ndim - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length == 1)
    return np.asarray(array.sum(axis=axes).reshape(shape), order="C")
