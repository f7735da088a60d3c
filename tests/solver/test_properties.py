"""What must hold for every divergence and every algorithm."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import (
    ALGORITHMS,
    COUNTS,
    DIVERGENCES,
    QUIET,
    TRUTH,
    expected_fit,
    initvals_of,
    point_of,
    shared_fitter,
    theta_at,
    theta_of,
)

G = oracle.frequencies(COUNTS)

every_divergence = pytest.mark.parametrize("name", DIVERGENCES)
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def random_thetas(count, seed):
    return np.random.default_rng(seed).uniform([0.05, 0.1, 4], [0.95, 4, 18], (count, 3))


def unconstrained(theta):
    return np.concatenate(list(point_of(theta).values()))


def point_at(x):
    return {"w_simplex__": x[:1], "lam_log__": x[1:]}


@every_divergence
def test_objective_and_surrogate_match_their_definitions(name):
    fitter, generator = shared_fitter(name), oracle.GENERATORS[name]
    for theta, given in zip(random_thetas(20, 1), random_thetas(20, 2), strict=True):
        d = oracle.divergence(generator, G, oracle.poisson_mixture(theta))
        q = oracle.surrogate(generator, G, oracle.poisson_joint(theta), oracle.poisson_joint(given))
        assert fitter.objective(point_of(theta)) == pytest.approx(d, rel=1e-10)
        assert fitter.surrogate(point_of(theta), point_of(given)) == pytest.approx(q, rel=1e-9)


@every_divergence
def test_surrogate_lies_above_the_objective(name):
    fitter = shared_fitter(name)
    for theta, given in zip(random_thetas(50, 3), random_thetas(50, 4), strict=True):
        point = point_of(theta)
        assert fitter.surrogate(point, point_of(given)) >= fitter.objective(point)


@every_divergence
def test_surrogate_touches_the_objective_at_the_given_point(name):
    fitter = shared_fitter(name)
    for theta in random_thetas(5, 5):
        x, given = unconstrained(theta), point_of(theta)
        assert fitter.surrogate(given, given) == pytest.approx(fitter.objective(given), abs=1e-13)
        of_q = oracle.derivative(lambda y, given=given: fitter.surrogate(point_at(y), given), x)
        of_d = oracle.derivative(lambda y: fitter.objective(point_at(y)), x)
        assert_allclose(of_q, of_d, atol=1e-7)


@every_divergence
def test_gradient_matches_finite_differences(name):
    fitter = shared_fitter(name)
    for theta in random_thetas(10, 6):
        point, [stats] = fitter.step(point_of(theta))
        x = unconstrained(theta_at(point))
        numeric = oracle.derivative(lambda y: fitter.objective(point_at(y)), x)
        assert stats["gradient_norm"] == pytest.approx(np.linalg.norm(numeric), abs=1e-7)


@every_algorithm
@every_divergence
def test_every_step_lowers_the_divergence(name, algorithm):
    fitter, generator = shared_fitter(name, algorithm), oracle.GENERATORS[name]
    for theta in random_thetas(5, 7):
        point = point_of(theta)
        path = [oracle.divergence(generator, G, oracle.poisson_mixture(theta))]
        for _ in range(6):
            point, [stats] = fitter.step(point)
            path.append(oracle.divergence(generator, G, oracle.poisson_mixture(theta_at(point))))
            assert stats["objective"] == pytest.approx(path[-1], abs=1e-12)
        assert path[1] < path[0]
        assert np.diff(path).max() <= 1e-14


@every_algorithm
@every_divergence
def test_every_algorithm_reaches_scipys_minimum(name, algorithm):
    fitter, (theta, minimum) = shared_fitter(name, algorithm), expected_fit(name)
    # With one start, no step is taken by any other algorithm.
    for starts in ({}, {"starts": 1, "initvals": initvals_of([0.6, 1.5, 8])}):
        idata = fitter.fit(draws=0, **starts, **QUIET)
        assert idata["optimizer_result"]["success"]
        assert (np.diff(idata["optimizer_result"]["history"]) <= 0).all()
        assert float(idata["fit"]["divergence"]) == pytest.approx(minimum, abs=1e-11)
        assert_allclose(theta_of(idata), theta, rtol=1e-5)


@every_algorithm
@every_divergence
def test_frequencies_equal_repeated_rows(name, algorithm):
    fitter = shared_fitter(name, algorithm)
    values, counts = np.unique(COUNTS, return_counts=True)
    rows = fitter.fit(COUNTS, starts=2, draws=0, **QUIET)
    table = fitter.fit(values[::-1], frequencies=counts[::-1], starts=2, draws=0, **QUIET)
    assert int(table["fit"]["n_observations"]) == len(COUNTS)
    for group in ("estimate", "standard_error"):
        assert_allclose(theta_of(table, group), theta_of(rows, group), rtol=1e-10)


@every_divergence
def test_godambe_standard_errors_match_numerical_ones(name):
    idata = shared_fitter(name).fit(draws=0, **QUIET)
    generator, (theta, _) = oracle.GENERATORS[name], expected_fit(name)
    *_, covariance = oracle.godambe(generator, COUNTS, oracle.poisson_mixture, theta)
    assert_allclose(theta_of(idata, "standard_error"), np.sqrt(np.diag(covariance)), rtol=1e-4)

    def density(x):
        return oracle.poisson_mixture(theta_at(point_at(x)))

    matrices = oracle.godambe(generator, COUNTS, density, unconstrained(theta))
    for key, matrix in zip(
        ("sensitivity", "variability", "covariance_matrix"), matrices, strict=True
    ):
        assert_allclose(idata["fit"][key], matrix, atol=1e-5 * matrix.max())


@every_algorithm
def test_kl_is_maximum_likelihood(algorithm):
    def negative_log_likelihood(theta):
        return -np.log(oracle.poisson_mixture(theta)[COUNTS]).mean()

    theta = oracle.minimise(negative_log_likelihood, TRUTH)
    idata = shared_fitter("kl", algorithm).fit(draws=0, **QUIET)
    assert_allclose(theta_of(idata), theta, rtol=1e-5)
    excess = negative_log_likelihood(theta) - special.entr(G).sum()
    assert float(idata["fit"]["divergence"]) == pytest.approx(excess, abs=1e-11)


# Under KL the weights and the components separate, so each of these is EM.
@pytest.mark.parametrize("algorithm", ["joint", "blockwise", "dm-mix", "reweighted"])
def test_kl_iterates_are_textbook_em(algorithm):
    fitter = shared_fitter("kl", algorithm)
    for theta in random_thetas(3, 8):
        point = point_of(theta)
        for _ in range(5):
            theta, (point, _) = oracle.em_step(COUNTS, theta), fitter.step(point)
            assert_allclose(theta_at(point), theta, rtol=1e-7)


def test_joint_step_minimises_the_surrogate():
    start = np.array([0.6, 1.5, 8])
    given, generator = oracle.poisson_joint(start), oracle.GENERATORS["ned"]
    theta = oracle.minimise(
        lambda x: oracle.surrogate(generator, G, oracle.poisson_joint(x), given), start
    )
    point, _ = shared_fitter("ned", "joint").step(point_of(start))
    assert_allclose(theta_at(point), theta, rtol=1e-5)


def test_reweighted_hellinger_step_is_a_weighted_mean():
    start = np.array([0.6, 1.5, 8])
    joint = oracle.poisson_joint(start)
    omega = joint * np.sqrt(G / joint.sum(axis=1))[:, None]
    sizes = omega.sum(axis=0)
    point, _ = shared_fitter("hellinger", "reweighted").step(point_of(start))
    expected = [sizes[0] / sizes.sum(), *(oracle.SUPPORT @ omega / sizes)]
    assert_allclose(theta_at(point), expected, rtol=1e-7)
