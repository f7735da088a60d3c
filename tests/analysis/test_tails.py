"""Limits from batches of draws, beside NumPy's from all of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_dm.analysis.tails import Tails, systematic_resample


@pytest.mark.parametrize("level", [0.5, 0.9, 0.9999])
@pytest.mark.parametrize("n_batches", [1, 37, 101])
def test_limits_are_the_quantiles_of_all_the_draws(level, n_batches):
    batches = np.random.default_rng(0).standard_cauchy((n_batches, 5, 21))
    tails = Tails(5, 101 * 21, level)
    for each in batches:
        tails.add(each)
    levels = [(1 - level) / 2, (1 + level) / 2]
    expected = np.quantile(batches, levels, axis=(0, 2), method="inverted_cdf")
    assert_array_equal(tails.limits(), expected)


def test_each_draw_is_resampled_in_proportion_to_its_weight():
    weights = np.array([0, 7.3, 0.02, 1, 0, 0.4])
    places = systematic_resample(np.tile(weights, (20_000, 1)), np.random.default_rng(0))
    copies = (places[..., None] == np.arange(6)).sum(axis=1)
    expected = 6 * weights / weights.sum()
    assert (np.abs(copies - expected) < 1).all()
    assert_allclose(copies.mean(axis=0), expected, atol=0.01)
