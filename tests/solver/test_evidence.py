"""The one number that compares maxima, and the loss of a row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import QUIET

import pymc_dm as dm
from benchmarks import models
from pymc_dm.density.noise import MIXTURE
from pymc_dm.objective.row_loss import RowLoss
from pymc_dm.solver.evidence import overfitting

BULK = stats.norm.ppf((np.arange(100) + 0.5) / 100)


def test_overfitting_is_an_occam_factor_and_aiccs_correction():
    found = overfitting(np.array([-1.5, 0.7]), np.array([43.0, 9.0]), 2)
    assert found == pytest.approx(3 * 0.7 + 6 / 41 + 6 / 7)


def test_a_change_of_units_adds_the_same_to_every_fit():
    sizes, first, second = np.array([30.0, 20.0]), np.array([-1.0, 2.0]), np.array([0.5, 0.0])
    gaps = [overfitting(first + e, sizes, 3) - overfitting(second + e, sizes, 3) for e in (0, 14)]
    assert gaps[0] == pytest.approx(gaps[1])


def test_the_charge_rises_without_a_pole_as_a_component_empties():
    charges = [overfitting(np.zeros(1), np.array([m]), 4) for m in np.linspace(20, 0, 201)]
    assert (np.diff(charges) > 0).all()
    assert np.diff(charges).max() < 1


def score(y):
    fitted = dm.fit(model=models.scalars("normal", 2, y), density="rows", draws=0, **QUIET)
    return float(fitted["fit"]["score"])


def highest_likelihood(y, box=0.0):
    def loss(x):
        w, e = stats.logistic.cdf(x[:2])
        f = stats.norm.pdf(y[:, None], x[2:4], np.exp(x[4:])) @ [w, 1 - w]
        return -np.log((1 - e) * f + e * box if box else f).sum()

    return -optimize.minimize(loss, [0, -2, 0, 5, 0, 0]).fun


def test_the_score_of_clean_rows_is_the_log_likelihood():
    y = np.append(BULK, BULK + 5)
    assert score(y) == pytest.approx(highest_likelihood(y), abs=0.01)


def test_the_score_pays_for_each_row_of_noise_and_for_its_box():
    y = np.concatenate([BULK, BULK + 5, np.linspace(-100, 100, 20)])
    expected = highest_likelihood(y, np.exp(-MIXTURE.cost) / 200) - np.log(220) / 2
    assert score(y) == pytest.approx(expected, abs=0.05)


@np.errstate(invalid="ignore")
def test_a_rows_loss_is_the_integral_of_its_weight():
    def ned(u):
        return (3 - (1 + u) * np.exp(1 - u)) / u

    loss, log_f = RowLoss(lambda log_u: ned(np.exp(log_u))), np.array([-30.0, -6, -3, 0, 50])
    excess = np.full(5, -3.0)
    assert_allclose(loss.weight(log_f, excess), ned(1 + np.exp(excess - log_f)), atol=1e-5)
    areas = [integrate.quad(lambda t: ned(1 + np.exp(-3 - t)), each, 50)[0] for each in log_f]
    assert_allclose(loss.rho(log_f, excess), 50 - np.array(areas), atol=1e-4)
    assert_allclose(loss.rho(log_f, excess - np.inf), log_f)
