"""The boxes and their shares, as plain functions of some numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from pymc_dm.data.table import Table
from pymc_dm.density.boxes import Line, far_box, nested_boxes, spikes
from pymc_dm.density.noise import BINARY, MIXTURE, SINGLE, Noise, paying_shares
from pymc_dm.density.support import Support

REAL, COUNTS, POSITIVE = Support(False), Support(True), Support(False, 0.0)


def normal_scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def line_of(values, support=REAL, counts=None):
    counts = np.ones(len(values)) if counts is None else counts
    return Line.of(np.asarray(values), counts, np.zeros(len(values), dtype=bool), support)


def noise_beside_a_normal(values, rule=SINGLE):
    line = line_of(values)
    return Noise.best(line, line.position, stats.norm.logpdf(values), rule)


def test_each_nested_box_reaches_a_third_as_far():
    line = line_of(np.append(normal_scores(101), [-100, 100, -20, 20]))
    boxes = list(nested_boxes(line, line.position, 0, np.log(0.1)))
    bulk = normal_scores(101).max()
    assert_allclose([each.high[0] for each in boxes], [100, 20, bulk])
    assert_allclose(np.exp([each.log_height for each in boxes]), [1 / 200, 1 / 40, 0.1])


def test_a_box_is_no_wider_than_the_values_and_counts_its_ends():
    line = line_of([0, 1, 1, 0, 1], COUNTS)
    residual = line.position - np.array([[0.9], [0.1], [0.5], [0.5], [0.5]])
    assert next(nested_boxes(line, residual, 0, 0)).log_height == pytest.approx(np.log(1 / 2))


def test_a_box_of_vectors_has_the_product_of_the_ranges():
    values = np.random.default_rng(0).normal(size=(50, 3)) * [1e-6, 1, 1e9]
    line = line_of(values)
    box = next(nested_boxes(line, line.position, np.inf, np.inf))
    assert box.log_height == pytest.approx(-np.log(np.ptp(values, axis=0)).sum())


def test_positive_values_are_taken_on_the_log_scale():
    values = np.exp(normal_scores(20))
    line = line_of(values, POSITIVE)
    assert_allclose(line.position[:, 0], np.log(values))
    on_line = stats.lognorm.logpdf(values, 1) + line.log_stretch
    assert_allclose(on_line, stats.norm.logpdf(np.log(values)))


def test_far_rows_get_a_box_only_if_they_stand_on_one_side():
    def boxes(far):
        values = np.append(normal_scores(50), far)
        return list(far_box(line_of(values), stats.norm.logpdf(values), -1.0, -1.0))

    (box,) = boxes([20, 25, 30])
    assert (box.low, box.high, box.log_height) == (20, 30, pytest.approx(-np.log(10)))
    assert not boxes([-20, 25, 30])


def test_a_code_is_a_spike_and_many_zeros_are_not():
    values, counts = np.array([0, 1, 2, 3, 4, 98, 99]), np.array([900, 30, 90, 80, 70, 1, 500])
    (box,) = spikes(Table(values, counts), line_of(values, COUNTS, counts), 1.0)
    assert (box.low, box.high, box.log_height) == (99, 99, 0)


@pytest.mark.parametrize("rule", [SINGLE, MIXTURE])
@pytest.mark.parametrize("n", [100, 10_000])
def test_a_right_model_needs_no_noise(rule, n):
    assert not noise_beside_a_normal(normal_scores(n), rule).boxes


@pytest.mark.parametrize("rule", [SINGLE, MIXTURE])
@pytest.mark.parametrize("n", [200, 20_000])
def test_the_share_maximises_the_likelihood(rule, n):
    values = np.append(normal_scores(n), np.linspace(-50, 50, n // 5))
    noise = noise_beside_a_normal(values, rule)

    def loss(e):
        return -np.log((1 - e) * stats.norm.pdf(values) + e * np.exp(-rule.cost) / 100).sum()

    expected = optimize.minimize_scalar(loss, bounds=(0, 1)).x
    assert_allclose(noise.shares, [expected], rtol=0.01)
    assert noise.charge(n) == pytest.approx(np.log(n) / 2)


def test_a_box_is_kept_only_if_it_gains_more_than_bic_charges():
    for far, n_boxes in [(3.8, 0), (5.5, 1)]:
        values = np.append(normal_scores(200), far)
        f, r = stats.norm.pdf(values), 1 / np.ptp(values)
        shares = np.linspace(0, 0.2, 2001)[:, None]
        gain = np.log(1 - shares + shares * r / f).sum(axis=1).max()
        assert (gain > np.log(201) / 2) == n_boxes
        assert len(noise_beside_a_normal(values).boxes) == n_boxes


def test_rare_events_are_not_noise():
    y, counts = np.array([0, 1]), np.array([9980.0, 20.0])
    line = line_of(y, COUNTS, counts)
    assert not Noise.best(line, line.position, np.log(counts / 10_000), BINARY).boxes


@pytest.mark.parametrize("n", [300, 5000])
def test_units_that_a_resample_leaves_out_do_not_count(n):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(n) < 0.1, rng.uniform(-50, 50, n), rng.normal(size=n))
    log_f, log_box, counts = stats.norm.logpdf(y), np.log(0.01), rng.poisson(1.0, n)
    (share,) = paying_shares(log_f, np.full((n, 1), log_box), counts, np.ones(1))
    expected = optimize.minimize_scalar(
        lambda e: -counts @ np.logaddexp(log_f + np.log1p(-e), log_box + np.log(e)), bounds=(0, 1)
    )
    assert share == pytest.approx(expected.x, abs=0.002)
