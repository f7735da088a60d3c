"""What is compared with what, and the ratio that each comparison aims at."""

from typing import NamedTuple

from benchmarks import designs
from benchmarks.samples import NORMAL, POISSON, POISSON_LOGNORMAL, Family


class Side(NamedTuple):
    """One contender on one sample."""

    label: str
    # A function in contenders.py, or in peers.R if `package` is R's.
    contender: str
    # What its estimate must be the optimum of, if it makes one.
    objective: str | None
    # The median of this many calls counts.
    repeats: int
    package: str = "pymc"
    family: Family | designs.Design = POISSON
    # The number of components, for a contender that takes one.
    k: int | None = None


class Row(NamedTuple):
    title: str
    n: int
    ours: Side
    peers: list[Side]
    # The least ratio of a peer's time to ours: one for all peers, or one for each.
    target: float | tuple[float, ...] | None
    # "empty" or "warm": a process's first call is timed, with the compile cache in this state.
    cache: str | None = None
    # The most memory that our calls may add to the process, in MB.
    most_added: float | None = None
    # With gross errors, a robust fit and a plain one have no optimum in common to be judged by.
    has_errors: bool = False


def _flexmix(label: str, contender: str, repeats: int) -> list[Side]:
    return [
        Side(f"{label}, {driver}", f"{contender}_{driver}", "likelihood", repeats, "flexmix")
        for driver in ("glm", "mvpois")
    ]


_REFIT = Side("DMFit.fit", "refit_poisson", "ned", 21)
_FIT = Side("dm.fit", "fit", "ned", 5)
_FIND_MAP = Side("pm.find_MAP", "find_map", "likelihood", 5)


def _beside(ours: Side, *peers: tuple[str, str, str], repeats: int = 5) -> tuple[Side, list[Side]]:
    """Peers, each a label, a contender and a package, on the same data."""
    return ours, [
        ours._replace(label=label, contender=contender, package=package, repeats=repeats)
        for label, contender, package in peers
    ]


def _ours(contender: str, design: designs.Design, k: int | None = None, repeats: int = 7) -> Side:
    label = "DMFit.fit" if contender.startswith("refit") else "dm.fit"
    return Side(label, contender, "likelihood", repeats, family=design, k=k)


_TEN_STARTS = "scikit-learn", "scikit_learn_ten_starts", "sklearn"

ROWS = {
    **{
        f"normals{k}": Row(
            f"Refit, {k} normals 6 sd apart",
            5_000,
            *_beside(_ours("refit_normal", designs.separated(k), k), _TEN_STARTS),
            2,
        )
        for k in (2, 5, 10)
    },
    "iris": Row(
        "Refit, 3 normal vectors",
        150,
        *_beside(_ours("refit_vectors", designs.IRIS, 3), _TEN_STARTS),
        1 / 5,
    ),
    "vectors": Row(
        "Refit, 3 clusters of 10 entries",
        100_000,
        *_beside(_ours("refit_vectors", designs.CLUSTERS, 3, 1), _TEN_STARTS, repeats=1),
        1,
    ),
    "lines": Row(
        "Refit, two lines",
        5_000,
        *_beside(_ours("refit_lines", designs.LINES), ("flexmix", "lines", "flexmix")),
        2,
    ),
    "long_lines": Row(
        "Refit, two lines", 1_000_000, _ours("refit_lines", designs.LINES, repeats=1), [], None
    ),
    "many_lines": Row(
        "Refit, 20 lines", 5_000, _ours("refit_lines", designs.MANY_LINES, 20, 1), [], None
    ),
    "linear": Row(
        "Refit, linear regression with 4 coefficients",
        200,
        *_beside(
            _ours("refit_linear", designs.linear(4)), ("lmrob, KS2014", "lmrob", "robustbase")
        ),
        1,
    ),
    "wide_linear": Row(
        "Refit, linear regression with 500 coefficients",
        5_000,
        _ours("refit_linear", designs.linear(500), repeats=1),
        [],
        None,
    ),
    **{
        f"errors{p}": Row(
            f"Refit, Poisson regression with {p} coefficients and 5% gross errors",
            n,
            *_beside(
                _ours("refit_regression", designs.poisson(p, 0.05), repeats=1),
                ("statsmodels", "statsmodels_glm", "statsmodels"),
                repeats=1,
            ),
            target,
            has_errors=True,
        )
        for p, n, target in [(10, 500_000, 1), (200, 20_000, 1 / 3)]
    },
    "glm": Row(
        "Refit, Poisson regression with 10 coefficients",
        500_000,
        *_beside(
            _ours("refit_regression", designs.poisson(10), repeats=1),
            ("statsmodels", "statsmodels_glm", "statsmodels"),
            ("glmrob", "glmrob", "robustbase"),
            repeats=1,
        ),
        (1 / 3, 1),
    ),
    "kl": Row(
        'Refit by "kl", 0.3 N(3, 1.5) + 0.7 N(0, 1)',
        1_000_000,
        Side("DMFit.fit", "refit_likelihood", "likelihood", 3, family=NORMAL),
        [Side("DMFit.fit, ned", "refit_normal", "likelihood", 3, family=NORMAL)],
        None,
    ),
    "mixing": Row(
        "Refit, 2 components by dm.Compound",
        20_000,
        Side("DMFit.fit", "refit_compound", "ned", 3, family=POISSON_LOGNORMAL),
        [
            Side(
                "dm.PoissonLogNormal", "refit_poisson_lognormal", "ned", 3, family=POISSON_LOGNORMAL
            )
        ],
        None,
    ),
    **{
        f"cold_{name}": Row(
            f"First fit, empty compile cache, {title}",
            n,
            *_beside(
                _ours(f"fit_{name}", design, repeats=1),
                ("pm.find_MAP", f"find_map_{name}", "pymc"),
                repeats=1,
            ),
            3,
            cache="empty",
        )
        for name, title, n, design in [
            ("vectors", "3 MvNormal components", 150, designs.IRIS),
            ("censored", "2 censored normals", 1_000, designs.CENSORED),
        ]
    },
    "counts": Row(
        "Refit, 2 Poisson components",
        20_000,
        _REFIT,
        _flexmix("flexmix", "rows", 11),
        5,
    ),
    "table": Row(
        "The same with starts=1, from a frequency table",
        20_000,
        _REFIT._replace(contender="refit_table"),
        _flexmix("flexmix", "table", 21),
        1,
    ),
    "continuous": Row(
        "Refit, 0.3 N(3, 1.5) + 0.7 N(0, 1)",
        1_000_000,
        # On clean data the robust estimate is all but the likelihood's, which SciPy can check.
        Side("DMFit.fit", "refit_normal", "likelihood", 7, family=NORMAL),
        [
            Side("scikit-learn", "scikit_learn", "likelihood", 1, "sklearn", NORMAL),
            Side("mclust", "mclust", "likelihood", 1, "mclust", NORMAL),
        ],
        (100, 1),
    ),
    "select": Row(
        "Choose K up to 5, second call",
        20_000,
        Side("select_components", "select", "ned", 3),
        _flexmix("stepFlexmix", "step", 1),
        5,
    ),
    "cold": Row(
        "First fit, empty compile cache",
        20_000,
        _FIT._replace(repeats=1),
        [_FIND_MAP._replace(repeats=1)],
        2,
        cache="empty",
    ),
    "cold_select": Row(
        "Choose K up to 5, empty compile cache",
        20_000,
        Side("select_components", "select", "ned", 1),
        [_FIT._replace(repeats=1)],
        1 / 2,
        cache="empty",
    ),
    "warm": Row(
        "First fit, new process, warm cache",
        20_000,
        _FIT._replace(repeats=3),
        [_FIND_MAP._replace(repeats=3)],
        1,
        cache="warm",
    ),
    "again": Row("Fit again in one process", 20_000, _FIT, [_FIND_MAP], 10),
    "compound": Row(
        "Refit, 2 Poisson-lognormal components",
        20_000,
        Side("DMFit.fit", "refit_poisson_lognormal", "ned", 5, family=POISSON_LOGNORMAL),
        [_REFIT._replace(label="DMFit.fit, Poisson")],
        1 / 20,
    ),
    "sample": Row(
        "NUTS, seconds for each effective draw",
        100_000,
        Side("dm.sample", "dm_sample", "ned", 1),
        [Side("pm.sample", "pm_sample", "likelihood", 1)],
        20,
    ),
    "huge": Row(
        "Refit, 2 Poisson components",
        100_000_000,
        _REFIT._replace(repeats=5),
        [Side("np.bincount", "bincount", None, 5)],
        1 / 3,
        most_added=300,
    ),
}
