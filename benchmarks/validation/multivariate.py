"""Three normals in uniform noise: the default fit beside scikit-learn's GaussianMixture."""

import argparse
import time

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

import pymc_dm as dm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dimensions", type=int, default=2)
parser.add_argument("--noise", type=float, default=0.1)
parser.add_argument("--replicates", type=int, default=20)
arguments = parser.parse_args()
d, n, rng = arguments.dimensions, 1000, np.random.default_rng(0)

means = np.zeros((3, d))
means[1, 0], means[2, 1] = 6, 7
covariances = np.array([np.eye(d), 0.7 + 0.3 * np.eye(d), 1.5 * np.eye(d)])


def sample() -> NDArray[np.float64]:
    labels = rng.choice(3, n, p=[0.2, 0.3, 0.5])
    rows = np.array([rng.multivariate_normal(means[k], covariances[k]) for k in labels])
    is_noise = np.arange(n) < arguments.noise * n
    return np.where(is_noise[:, None], rng.uniform(-10, 16, (n, d)), rows)


def errors(centres: NDArray[np.float64], shapes: NDArray[np.float64]) -> list[float]:
    """The largest error in a mean, the largest in a covariance, and the mean ratio of the sds."""
    _, order = linear_sum_assignment(np.linalg.norm(means[:, None] - centres, axis=2))
    gaps = np.linalg.norm(shapes[order] - covariances, axis=(1, 2))
    variances = [np.diagonal(each, axis1=1, axis2=2) for each in (shapes[order], covariances)]
    return [
        np.abs(centres[order] - means).max(),
        (gaps / np.linalg.norm(covariances, axis=(1, 2))).max(),
        np.sqrt(variances[0] / variances[1]).mean(),
    ]


with pm.Model():
    mu, components = pm.Normal("mu", 0, 10, shape=(3, d)), []
    for k in range(3):
        root, _, _ = pm.LKJCholeskyCov(f"root{k}", n=d, eta=2, sd_dist=pm.HalfNormal.dist(3))
        pm.Deterministic(f"covariance{k}", root @ root.T)
        components.append(pm.MvNormal.dist(mu[k], chol=root))
    pm.Mixture("y", pm.Dirichlet("w", np.ones(3)), components, observed=sample())
    fitter = dm.DMFit()

found: dict[str, list[list[float]]] = {"dm.fit": [], "GaussianMixture": []}
began = time.process_time()
for _ in range(arguments.replicates):
    data = sample()
    estimate = fitter.fit(data, draws=0, random_seed=0, progressbar=False)["estimate"]
    shapes = np.array([estimate[f"covariance{k}"] for k in range(3)])
    found["dm.fit"].append(errors(estimate["mu"].values, shapes))
    peer = GaussianMixture(3, n_init=5, random_state=0).fit(data)
    found["GaussianMixture"].append(errors(peer.means_, peer.covariances_))

print("Error in a mean, relative error in a covariance, ratio of sds: median, then largest")
for name, rows in found.items():
    print(f"{name:>16}", np.median(rows, axis=0).round(3), np.max(rows, axis=0).round(3))
print(f"{(time.process_time() - began) / arguments.replicates:.1f} s a sample")
