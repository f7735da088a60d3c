"""The method again in plain NumPy and SciPy, to check the package against.

Nothing here imports the package. It sums over a long range of values where the package uses a
closed form for the empty cells, and differentiates numerically where the package is exact.
"""

import numpy as np
from scipy import optimize, special, stats

# Far beyond any mass that the tests' mixtures have.
SUPPORT = np.arange(100)


def power(alpha):
    return lambda u: (u ** (1 + alpha) - u) / (alpha * (1 + alpha)) - (u - 1) / (1 + alpha)


def blended(tau):
    return lambda u: (u - 1) ** 2 / (2 * (tau * np.sqrt(u) + 1 - tau) ** 2)


# G as a function of u = g / f.
GENERATORS = {
    "kl": lambda u: special.xlogy(u, u) - u + 1,
    "hellinger": lambda u: 2 * (np.sqrt(u) - 1) ** 2,
    "ned": lambda u: np.exp(1 - u) + u - 2,
    "vned": lambda u: u * np.exp(1 - 1 / np.maximum(u, 1e-300)) - 2 * u + 1,
    "power": power(-0.3),
    "blended": blended(0.7),
    "custom": lambda u: (u - 1) ** 2 / (u + 1),
}


def two_poissons(n, seed, weight=0.4, rates=(0.5, 10)):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.where(rng.random(n) < weight, *rates))


def frequencies(data):
    return np.bincount(data, minlength=len(SUPPORT)) / len(data)


def poisson_joint(theta):
    """(value, component): pi_k h_k, for theta = (first weight, first rate, second rate)."""
    return np.array([theta[0], 1 - theta[0]]) * stats.poisson.pmf(SUPPORT[:, None], theta[1:])


def poisson_mixture(theta):
    return poisson_joint(theta).sum(axis=1)


def divergence(generator, g, f, empty_cell_weight=None):
    seen = g > 0
    empty = generator(np.float64(0)) if empty_cell_weight is None else empty_cell_weight
    return f[seen] @ generator(g[seen] / f[seen]) + empty * f[~seen].sum()


def surrogate(generator, g, joint, given):
    shares = g[:, None] * given / given.sum(axis=1, keepdims=True)
    return divergence(generator, shares.ravel(), joint.ravel())


def minimise(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-14, "maxiter": 5000, "maxfev": 10000}
    found = optimize.minimize(function, start, method="Nelder-Mead", options=options)
    assert found.success
    return found.x


def fit(generator, data, density, start, empty_cell_weight=None):
    """The minimiser of D near `start`, and D there."""
    g = frequencies(data)

    def objective(theta):
        return divergence(generator, g, density(theta), empty_cell_weight)

    theta = minimise(objective, start)
    return theta, objective(theta)


def derivative(function, x, step=1e-5):
    """Central differences; the last axis runs over the coordinates of x."""
    shifts = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in shifts], axis=-1)


def godambe(generator, data, density, theta, empty_cell_weight=None):
    """H, V and the covariance H^-1 V H^-1 / n."""
    sensitivity, variability = sandwich(generator, data, density, theta, empty_cell_weight)
    inverse = np.linalg.inv(sensitivity)
    return sensitivity, variability, inverse @ variability @ inverse / len(data)


def sandwich(generator, data, density, theta, empty_cell_weight=None):
    """H and V."""
    g = frequencies(data)
    seen = g > 0

    def gradient(x):
        return derivative(
            lambda y: divergence(generator, g, density(y), empty_cell_weight), x, 1e-4
        )

    sensitivity = derivative(gradient, theta, 1e-4)
    u = g[seen] / density(theta)[seen]
    # A = u G' - G, so A' = u G''.
    slope = (generator(u * 1.001) - 2 * generator(u) + generator(u * 0.999)) / (1e-6 * u)
    psi = slope[:, None] * derivative(lambda x: np.log(density(x)[seen]), theta)
    return sensitivity, np.atleast_2d(np.cov(psi.T, aweights=g[seen], bias=True))


def em_step(data, theta):
    """One textbook EM iteration for two Poisson components, row by row."""
    joint = poisson_joint(theta)[data]
    responsibility = joint / joint.sum(axis=1, keepdims=True)
    sizes = responsibility.sum(axis=0)
    return np.array([sizes[0] / len(data), *(data @ responsibility / sizes)])
