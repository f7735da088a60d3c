"""What is compared with what, and the ratio that each comparison aims at."""

from typing import NamedTuple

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
    family: Family = POISSON


class Row(NamedTuple):
    title: str
    n: int
    ours: Side
    peers: list[Side]
    # The least ratio of a peer's time to ours.
    target: float
    # "empty" or "warm": a process's first call is timed, with the compile cache in this state.
    cache: str | None = None
    # The most memory that our calls may add to the process, in MB.
    most_added: float | None = None


def _flexmix(label: str, contender: str, repeats: int) -> list[Side]:
    return [
        Side(f"{label}, {driver}", f"{contender}_{driver}", "likelihood", repeats, "flexmix")
        for driver in ("glm", "mvpois")
    ]


_REFIT = Side("DMFit.fit", "refit_poisson", "ned", 21)
_FIT = Side("dm.fit", "fit", "ned", 5)
_FIND_MAP = Side("pm.find_MAP", "find_map", "likelihood", 5)

ROWS = {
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
        "Refit, 0.3 N(3, 1) + 0.7 N(0, 1)",
        1_000_000,
        # On clean data the robust estimate is all but the likelihood's, which SciPy can check.
        Side("DMFit.fit", "refit_normal", "likelihood", 7, family=NORMAL),
        [
            Side("scikit-learn", "scikit_learn", "likelihood", 1, "sklearn", NORMAL),
            Side("mclust", "mclust", "likelihood", 1, "mclust", NORMAL),
        ],
        50,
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
