"""Check the bootstrap, the influence function and the diagnostics against what they describe.

The data are 2,000 values from 0.4 Poisson(0.5) + 0.6 Poisson(10), and, where slow iterations are
wanted, from 0.4 Poisson(2) + 0.6 Poisson(6) and 0.4 Poisson(2) + 0.6 Poisson(4).
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

SIZE = 2000
QUIET = {"random_seed": 0, "progressbar": False}


def simulate(rates: tuple[float, float]) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(np.where(rng.random(SIZE) < 0.4, *rates))


def flat(group: object) -> np.ndarray:
    """The first weight and both rates, along the last axis."""
    return np.concatenate([group["w"].values[..., :1], group["lam"].values], axis=-1)


def bootstrap_and_influence(model: pm.Model) -> None:
    fitter = dm.DMFit(model=model)
    idata = fitter.fit(**QUIET)
    boot = dm.bootstrap(idata, replicates=2000, model=model, **QUIET)
    ratio = flat(boot["posterior"])[0].std(axis=0) / flat(idata["standard_error"])
    print(f"Bootstrap over Godambe standard errors: {ratio.round(3)}")

    values, counts = np.unique(idata["observed_data"]["y"], return_counts=True)
    influence, refits = flat(dm.influence(idata, values, model=model)), []
    for extra in np.eye(len(values), dtype=int):
        ahead, behind = (
            flat(fitter.fit(values, frequencies=100 * counts + sign * extra, **QUIET)["estimate"])
            for sign in (1, -1)
        )
        refits.append((ahead - behind) * 100 * SIZE / 2)
    gap = np.abs(influence - refits).max(axis=0) / np.abs(influence).max(axis=0)
    print(f"Influence less refit, over the largest influence, at worst: {gap}", flush=True)


def contraction(model: pm.Model, divergence: str) -> list[dict[str, object]]:
    fitter, rows = dm.DMFit(divergence, model=model, algorithm="joint"), []
    for rates in ((0.5, 10), (2, 6), (2, 4)):
        counts = simulate(rates)
        idata = fitter.fit(counts, maxiter=5000, **QUIET)
        found = dm.diagnostics(idata)
        start = {"w": np.array([0.5, 0.5]), "lam": np.array(rates) * [0.5, 1.5]}
        errors, enough = [], int(found["iterations"])
        for maxiter in (enough - 1, enough):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", dm.ConvergenceWarning)
                stopped = fitter.fit(counts, initvals=start, starts=1, maxiter=maxiter, **QUIET)
            gap = flat(stopped["estimate"]) - flat(idata["estimate"])
            errors.append(np.abs(gap / flat(idata["standard_error"])).max())
        rows.append(
            {
                "divergence": divergence,
                "rates": rates,
                "kappa": found["contraction_factor"],
                "observed": errors[1] / errors[0],
                "iterations": enough,
                "error in se": errors[1],
            }
        )
    return rows


def main() -> None:
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=simulate((0.5, 10)))
    print(f"PyMC {pm.__version__}")
    bootstrap_and_influence(model)
    rows = [row for name in ("ned", "vned", "hellinger", "kl") for row in contraction(model, name)]
    print(pd.DataFrame(rows).round(4).to_string(index=False))


if __name__ == "__main__":
    main()
