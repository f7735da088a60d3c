"""Tells the user when the data leave open which rows are the outliers."""

import numpy as np
from scipy.special import expit

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.rows import hashes, places_in
from pymc_dm.data.table import Table
from pymc_dm.errors import AmbiguityWarning, warn
from pymc_dm.inference.fitted import Fitted
from pymc_dm.objective.score import USUAL_FLOOR
from pymc_dm.solver.choice import component_penalty
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem

_FEWEST_ROWS = 3
# A cluster that holds this share of the ignored rows needs only this gain in S for each row.
_NEARLY_ALL, _GAIN_A_ROW = 0.8, 1.0
# The rounds of EM that fit one more component to the ignored rows.
_ROUNDS = 3
# It must be this many times as dense as the ignored rows would be, were they spread evenly.
_DENSER_THAN_NOISE = 2.0


def warn_if_ambiguous(fitted: Fitted) -> None:
    """Warn of a rival, and of ignored rows that look like one more component."""
    ours, sentences = fitted.standing, []
    places = end_to_end([len(each.part.table) for each in fitted.groups])
    members = sum(
        _class_among(group.part, ours.is_ignored[rows], component_penalty(fitted.problem))
        for group, rows in zip(fitted.groups, places, strict=True)
    )
    if members:
        sentences.append(
            f"About {members:,} of them look like one more component. See dm.outliers: if they are "
            "real, fit more components, or let dm.select_components choose how many."
        )
    if fitted.rivals:
        theirs = fitted.rivals[0][1]
        sentences.append(
            f"Another fit ignores {theirs.n_ignored:,}, of which this one keeps "
            f"{ours.keeps_of(theirs):,}, and scores about as well ({theirs.score:.1f} against "
            f"{ours.score:.1f}), so the data alone cannot say which are outliers. Compare the "
            "result's 'rivals' group; to take that fit, pass initvals=dm.initvals(idata, rival=0) "
            "and starts=1."
        )
    if sentences:
        warn(
            f"The fit of {fitted.problem.mixture.name!r} ignores {ours.n_ignored:,} of "
            f"{fitted.problem.n_observations:,} rows. {' '.join(sentences)}",
            AmbiguityWarning,
        )


def _class_among(part: Part, is_ignored: Array, penalty: float) -> int:
    """How many ignored rows one more component would take; 0 if it would not pay for itself."""
    table, measures = part.table, part.measures
    n_ignored = int(table.counts[is_ignored].sum())
    is_plain = table.values.ndim == 1 and table.covariates is None
    fewest = _FEWEST_ROWS if is_plain else 2 * part.mixture.coordinates_a_component + 1
    if n_ignored < fewest:
        return 0
    subsample = part.subsample
    rows = places_in(table, subsample.cells.values, subsample.cells.covariates)
    is_left, mass = is_ignored[rows], subsample.mass
    if not is_left.any():
        return 0
    log_volume = subsample.cells.log_volume.max(axis=1)
    log_floor = np.log(USUAL_FLOOR.c) + measures.background.log_q()[rows]
    log_noise = np.log(_DENSER_THAN_NOISE * n_ignored / table.n_observations) - _log_range(
        table, is_ignored
    )
    log_floor = np.maximum(log_floor, log_noise) + log_volume

    starter, best = Problem.of([part]).partition_fitter(), (0.0, 0)
    for shares in starter.pieces(is_left):
        for _ in range(_ROUNDS):
            x = starter.fitted_to(shares[:, None] * np.ones(subsample.n_components))
            log_class = subsample.model_at(x).log_fitted + np.log(mass @ shares)
            shares = np.nan_to_num(is_left * expit(log_class - log_floor))
            if not (mass @ shares) * table.n_observations > 2:
                break
        own = mass * (shares > 0.5)
        gain = float(own[own > 0] @ (log_class - log_floor)[own > 0]) * table.n_observations
        members = round(own.sum() * table.n_observations)
        is_whole = is_plain and members >= _NEARLY_ALL * n_ignored
        is_class = members >= fewest and gain > min(
            penalty, _GAIN_A_ROW * members if is_whole else np.inf
        )
        if is_class and not _is_spike(part, rows, own, log_class - log_volume):
            best = max(best, (gain, members))
    return best[1]


def _log_range(table: Table, is_ignored: Array) -> float:
    """The log size of a box around the kept values and all but the farthest of the others."""
    values = table.values.reshape(len(table), -1).astype(float).clip(-1e300, 1e300)
    ends = np.quantile(
        values[is_ignored],
        [0.02, 0.98],
        axis=0,
        weights=table.counts[is_ignored],
        method="inverted_cdf",
    )
    sides = np.ptp(np.vstack([ends, values[~is_ignored]]), axis=0) + (
        table.values.dtype.kind == "i"
    )
    return float(np.log(sides[sides > 0]).sum())


def _is_spike(part: Part, rows: Array, members: Array, log_class: Array) -> bool:
    """Whether most of a class is one value, and more of it than the family would put there."""
    table, kind = part.table, hashes(part.table.values)
    own = rows[members > 0]
    # Among all the rows, since a subsample's value stands for its neighbours too.
    values, place = np.unique(kind, return_inverse=True)
    counts = np.bincount(place, table.counts)[place[own]]
    by_value = np.bincount(place[own], members[members > 0], len(values))
    commonest = by_value.argmax()
    share = min(by_value[commonest], counts[place[own] == commonest][0] / table.n_observations)
    if not part.mixture.kind.discrete:
        return bool(share > 0.5 * members.sum())
    expected = np.exp(log_class[members > 0][place[own] == commonest]).mean()
    return bool(share > 0.5 * members.sum() and share > 2 * expected)
