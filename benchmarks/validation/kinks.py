"""How often the 95% interval covers a parameter that moves a kink of the density.

python benchmarks/validation/kinks.py [--samples 300] [divergence]
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm

import pymc_dm as dm

Draw = Callable[[np.random.Generator, int], np.ndarray]


def cases() -> Iterator[tuple[str, pm.Model, Draw, str, float]]:
    with pm.Model() as laplaces:
        components = pm.Laplace.dist(pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("b"))
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), components, observed=[0.0])
    yield "Laplaces", laplaces, lambda rng, n: rng.laplace(7 * (rng.random(n) > 0.3)), "mu[0]", 0

    with pm.Model() as triangle:
        pm.Triangular("y", 0, 1, pm.Uniform("peak", 0, 1), observed=[0.5])
    yield "Triangular", triangle, lambda rng, n: rng.triangular(0, 0.4, 1, n), "peak", 0.4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("divergence", nargs="?", default="ned")
    parser.add_argument("--samples", type=int, default=300)
    arguments = parser.parse_args()
    print(f"{'Model':12}{'n':>6}{'Covered':>9}{'Mean se over sd':>17}")
    for name, model, draw, label, truth in cases():
        fitter = dm.DMFit(arguments.divergence, model=model)
        for n in (200, 4000):
            samples = (draw(np.random.default_rng(seed), n) for seed in range(arguments.samples))
            fits = (fitter.fit(each, draws=0, random_seed=0, progressbar=False) for each in samples)
            estimate, error, lower, upper = np.transpose([dm.summary(f).loc[label] for f in fits])
            covered = np.mean((lower < truth) & (truth < upper))
            print(f"{name:12}{n:6}{covered:9.1%}{error.mean() / estimate.std():17.2f}", flush=True)


if __name__ == "__main__":
    main()
