"""The data sets beyond two components of numbers, with the likelihood that judges an estimate."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats


class Design(NamedTuple):
    """In a regression the first column of a sample is the outcome, and the rest the covariates."""

    draw: Callable[[np.random.Generator, int], NDArray]
    # From a sample and the components' parameters to (row, component) log-densities.
    log_density: Callable[..., NDArray]

    def sample(self, n: int, seed: int = 0) -> NDArray:
        return self.draw(np.random.default_rng(seed), n)

    def log_likelihood(self, data: NDArray, estimate: list[Any]) -> float:
        weights, *parameters = map(np.array, estimate)
        return float(special.logsumexp(self.log_density(data, *parameters), 1, weights).sum())


def _normal_density(data: NDArray, mu: NDArray, sigma: NDArray) -> NDArray:
    return stats.norm.logpdf(data[:, None], mu, sigma)


def _separated(k: int, rng: np.random.Generator, n: int) -> NDArray:
    return rng.normal(6.0 * rng.integers(k, size=n))


def separated(k: int) -> Design:
    return Design(partial(_separated, k), _normal_density)


def _vector_density(data: NDArray, means: NDArray, covariances: NDArray) -> NDArray:
    pairs = zip(means, covariances, strict=True)
    return np.column_stack([stats.multivariate_normal.logpdf(data, *each) for each in pairs])


def _iris(*_: Any) -> NDArray:
    from sklearn.datasets import load_iris

    return load_iris().data


def _clusters(rng: np.random.Generator, n: int) -> NDArray:
    return rng.normal(rng.normal(0, 2, (3, 10))[rng.integers(3, size=n)])


def _lines(rng: np.random.Generator, n: int) -> NDArray:
    x, is_second = rng.uniform(0, 10, n), rng.random(n) < 0.6
    return np.column_stack([rng.normal(np.where(is_second, 1 + x, 9 - x / 2)), np.ones(n), x])


def _many_lines(rng: np.random.Generator, n: int) -> NDArray:
    x, line = rng.uniform(0, 10, n), rng.integers(20, size=n)
    return np.column_stack(
        [rng.normal(10 * line + rng.normal(0, 0.3, 20)[line] * x), np.ones(n), x]
    )


def _linear_rows(p: int, rng: np.random.Generator, n: int) -> NDArray:
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return np.column_stack([rng.normal(x @ rng.normal(size=p)), x])


def linear(p: int) -> Design:
    return Design(partial(_linear_rows, p), _line_density)


def _line_density(data: NDArray, beta: NDArray, sigma: NDArray) -> NDArray:
    return _normal_density(data[:, 0], data[:, 1:] @ beta.reshape(len(sigma), -1).T, sigma)


def _poisson_rows(p: int, error_share: float, rng: np.random.Generator, n: int) -> NDArray:
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = rng.poisson(np.exp(x @ np.r_[1, np.linspace(-0.9, 0.9, p - 1) / np.sqrt(p - 1)]))
    is_error = rng.random(n) < error_share
    return np.column_stack([np.where(is_error, rng.integers(50, 200, n), y), x])


def poisson(p: int, error_share: float = 0) -> Design:
    return Design(partial(_poisson_rows, p, error_share), _poisson_density)


def _poisson_density(data: NDArray, beta: NDArray) -> NDArray:
    return stats.poisson.logpmf(data[:, :1], np.exp(data[:, 1:] @ beta)[:, None])


LIMIT = 7.0


def _censored_density(data: NDArray, mu: NDArray, sigma: NDArray) -> NDArray:
    above = stats.norm.logsf(LIMIT, mu, sigma)
    return np.where(data[:, None] < LIMIT, _normal_density(data, mu, sigma), above)


IRIS, CLUSTERS = Design(_iris, _vector_density), Design(_clusters, _vector_density)
LINES, MANY_LINES = Design(_lines, _line_density), Design(_many_lines, _line_density)
CENSORED = Design(lambda rng, n: _separated(2, rng, n).clip(max=LIMIT), _censored_density)
