"""The quadrature that draws place, beside SciPy's means."""

import numpy as np
import pytest
from scipy import stats

from pymc_dm.analysis.from_draws import of_counts, of_measurements


def sorted_draws(distribution):
    """Fifty samples side by side."""
    return np.sort(distribution.rvs((4000, 50), random_state=0), axis=0).astype(float)


@pytest.mark.parametrize(
    "distribution", [stats.truncnorm(-0.5, np.inf), stats.gamma(2), stats.beta(2, 5)]
)
def test_a_continuous_mean_is_far_closer_than_that_of_the_draws(distribution):
    nodes, volumes = of_measurements(sorted_draws(distribution))
    assert len(nodes) <= 200
    found = np.average(nodes, axis=0, weights=volumes * distribution.pdf(nodes))
    # The draws' own mean has an error of 0.016 standard deviations.
    assert np.sqrt(np.mean((found - distribution.mean()) ** 2)) < 0.003 * distribution.std()


def test_each_censoring_bound_is_a_node_of_its_own():
    nodes, volumes = of_measurements(sorted_draws(stats.norm()).clip(-0.3, 2.5))
    bounds = [nodes == -0.3, nodes == 2.5]
    mass = np.select(bounds, [stats.norm.cdf(-0.3), stats.norm.sf(2.5)], stats.norm.pdf(nodes))
    inside = stats.norm.pdf(-0.3) - stats.norm.pdf(2.5)
    expected = -0.3 * stats.norm.cdf(-0.3) + inside + 2.5 * stats.norm.sf(2.5)
    found = np.average(nodes, axis=0, weights=volumes * mass)
    np.testing.assert_allclose(found, expected, atol=0.003)


def test_counts_have_one_node_for_each_value():
    distribution = stats.binom(4, 0.4)
    nodes, volumes = of_counts(sorted_draws(distribution), distribution.logpmf)
    assert len(nodes) == 5
    found = np.average(nodes, axis=0, weights=volumes * distribution.pmf(nodes))
    np.testing.assert_allclose(found, 1.6)
