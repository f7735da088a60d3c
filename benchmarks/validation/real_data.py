"""Set the default beside maximum likelihood, scikit-learn and mclust, to find where it fails.

`real` chooses K on public data sets. It then adds 5% of gross errors, and gives how far that moves
each program's means at that K, in standard deviations of the data. `grid` counts the simulated
samples whose means are right, by family, overlap, size and contamination.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets as sklearn_sets
from sklearn.mixture import GaussianMixture
from statsmodels import datasets as statsmodels_sets

import pymc_dm as dm
from benchmarks import mclust, models
from benchmarks.validation.defaults import QUIET, each_with_warnings

REFERENCE_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
MOST = 4

# The set, its column and the family.
FROM_FILES = [
    ("galaxies", "velocity", "normal"),
    ("heights", "height", "normal"),
    ("acidity", "value", "normal"),
    ("banknotes", "Diagonal", "normal"),
    ("thyroid", "T4", "gamma"),
    ("stars", "log.Te", "normal"),
    ("biochemists", "art", "negative binomial"),
]
FROM_STATSMODELS = [
    ("nile", "volume", "normal"),
    ("engel", "income", "lognormal"),
    ("strikes", "duration", "gamma"),
    ("anes96", "age", "normal"),
    ("cancer", "population", "lognormal"),
    ("macrodata", "infl", "normal"),
    ("star98", "PERHISP", "normal"),
    ("randhie", "mdvis", "negative binomial"),
    ("modechoice", "gc", "gamma"),
]
FROM_SKLEARN = [
    ("iris", "petal length (cm)", "normal"),
    ("iris", "sepal width (cm)", "normal"),
    ("wine", "flavanoids", "normal"),
    ("wine", "proline", "lognormal"),
    ("breast_cancer", "worst area", "lognormal"),
    ("breast_cancer", "mean radius", "gamma"),
    ("diabetes", "target", "gamma"),
]


def data_sets() -> Iterator[tuple[str, str, Any]]:
    loaders = [
        (FROM_STATSMODELS, lambda name: getattr(statsmodels_sets, name).load_pandas().data),
        (FROM_SKLEARN, lambda name: getattr(sklearn_sets, f"load_{name}")(as_frame=True).frame),
    ]
    if REFERENCE_DATA.is_dir():
        loaders.append((FROM_FILES, lambda name: pd.read_csv(REFERENCE_DATA / f"{name}.csv")))
    for listed, load in loaders:
        for name, column, family in listed:
            yield f"{name}: {column}", family, load(name)[column].to_numpy(dtype=float)


@cache
def fitter(family: str, k: int, divergence: str) -> dm.DMFit:
    return dm.DMFit(divergence, model=models.scalars(family, k, [1]))


def on_a_line(family: str, y: Any) -> Any:
    """The data as a program for normal mixtures would be given them."""
    return np.log(y) if family == "lognormal" else y


def our_means(family: str, k: int, divergence: str, y: Any) -> Any:
    return np.sort(fitter(family, k, divergence).fit(y, **QUIET)["estimate"]["mu"].values)


def sklearn_fit(family: str, k: int, y: Any) -> GaussianMixture:
    peer = GaussianMixture(k, n_init=3, tol=1e-5, max_iter=500, random_state=0)
    return peer.fit(on_a_line(family, y)[:, None])


def all_means(family: str, k: int, samples: list[Any]) -> dict[str, list[Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = {
            "default": [our_means(family, k, "ned", y) for y in samples],
            "kl": [our_means(family, k, "kl", y) for y in samples],
            "sklearn": [np.sort(sklearn_fit(family, k, y).means_.ravel()) for y in samples],
        }
    if mclust.is_installed():
        found["mclust"] = mclust.means([on_a_line(family, y) for y in samples], str(k), noise=True)
    return found


def real() -> pd.DataFrame:
    rows, rng = {}, np.random.default_rng(0)
    for name, family, y in data_sets():

        def select(divergence: str, family: str = family, y: Any = y) -> Any:
            return dm.select_components(
                lambda order, _: models.scalars(family, order, [1]),
                y,
                max_components=MOST,
                splits=0,
                divergence=divergence,
                **QUIET,
            )

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = select("ned")
        k, line = int(ours["selection"]["selected"]), on_a_line(family, y)
        (plain,), _ = each_with_warnings(select, ["kl"])
        bics = [sklearn_fit(family, each + 1, y).bic(line[:, None]) for each in range(MOST)]
        errors = np.round(y.max() + np.ptp(y) * rng.uniform(1, 20, len(y) // 20))
        means = all_means(family, k, [y, np.append(y, errors)])
        rows[name] = {
            "n": len(y),
            "K": k,
            "K kl": int(plain["selection"]["selected"]),
            "K sklearn": 1 + np.argmin(bics),
            "ignored": float(ours["fit"]["ignored_share"]),
            "warns": "".join(sorted({each.category.__name__[0] for each in caught})),
            **{f"move {key}": np.abs(a - b).max() / line.std() for key, (a, b) in means.items()},
        }
    return pd.DataFrame(rows).T.infer_objects().round(2)


def simulated(family: str, gap: float, n: int, errors: str, rng: np.random.Generator) -> Any:
    """A sample, the true `mu` of its two components, and each one's sd on that scale."""
    is_second = rng.binomial(1, 0.6, n)
    if family in ("normal", "lognormal"):
        mu, sd = np.array([1, 1 + gap / 2]), np.full(2, 0.5)
        y = getattr(rng, family)(mu[is_second], 0.5)
    else:
        # With a shape of 10, these means are about `gap` standard deviations apart.
        mu = 30 * np.exp([0, gap / 3])
        y, sd = rng.gamma(10, mu[is_second] / 10), mu / np.sqrt(10)
        y = y if family == "gamma" else rng.poisson(y)
    top = 10 * np.quantile(y, 0.95)
    if errors != "none":
        y[: n // 10] = np.round(top) if errors == "spike" else rng.uniform(1, top, n // 10)
    return y, mu, sd


def grid(count: int) -> pd.DataFrame:
    rows, families = {}, ("normal", "gamma", "lognormal", "negative binomial")
    for setting in product(families, (3, 5), (200, 2000), ("none", "scattered", "spike")):
        drawn = map(partial(simulated, *setting), map(np.random.default_rng, range(count)))
        samples, (mu, *_), (sd, *_) = zip(*drawn, strict=True)
        rows[setting] = {
            name: sum(bool((np.abs(each - mu) < sd / 2).all()) for each in means)
            for name, means in all_means(setting[0], 2, list(samples)).items()
        }
    return pd.DataFrame(rows).T.rename_axis(["family", "gap", "n", "errors"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "grid"])
    parser.add_argument("--samples", type=int, default=10, help="samples in each cell of the grid")
    arguments = parser.parse_args()
    table = real() if arguments.study == "real" else grid(arguments.samples)
    print(table.to_string())
    print(table.select_dtypes("number").agg(["median", "sum"]).round(2).to_string())


if __name__ == "__main__":
    main()
