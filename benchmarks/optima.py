"""How far an estimate is from its optimum, judged with SciPy alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from benchmarks.samples import Family

# Binning continuous data this finely moves a difference of log-likelihoods by less than 0.01.
_BIN = 1e-4


class Judge:
    """One sample's two objectives, each scaled as a negative log-likelihood is."""

    def __init__(self, family: Family, data: NDArray) -> None:
        self._family, self._data = family, data

    def gap(self, objective: str, estimate: list[list[float]]) -> float:
        """The excess over the minimum of "likelihood" or "ned". One standard error adds 0.5."""
        weights, *parameters = estimate
        if len(weights) != 2:
            return np.inf
        loss = self._likelihood if objective == "likelihood" else self._ned
        theirs = np.append(weights[0], parameters)
        truth = np.append(self._family.weight, self._family.parameters)
        return loss(theirs) - min(_least(loss, start) for start in (theirs, truth))

    @cached_property
    def _table(self) -> tuple[NDArray, NDArray]:
        data = self._data
        if data.dtype.kind == "i":
            counts = np.bincount(data)
            return np.flatnonzero(counts), counts[counts > 0]
        _, cell, counts = np.unique(data // _BIN, return_inverse=True, return_counts=True)
        return np.bincount(cell, data) / counts, counts

    def _log_mixture(self, theta: NDArray) -> NDArray:
        values = self._table[0][:, None]
        log_density = self._family.log_density(values, *theta[1:].reshape(-1, 2))
        return np.logaddexp(*(log_density + np.log([theta[0], 1 - theta[0]])).T)

    def _likelihood(self, theta: NDArray) -> float:
        return float(-self._table[1] @ self._log_mixture(theta))

    def _ned(self, theta: NDArray) -> float:
        n, f = len(self._data), np.exp(self._log_mixture(theta))
        delta = self._table[1] / n / f - 1
        return float(n * (f @ (special.expm1(-delta) + delta) + (np.e - 2) * (1 - f.sum())))


def _least(loss: Callable[[NDArray], float], start: NDArray) -> float:
    simplex = np.vstack([start, start + 1e-3 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "fatol": 1e-4, "xatol": np.inf, "maxfev": 5000}
    with np.errstate(all="ignore"):
        return float(optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun)
