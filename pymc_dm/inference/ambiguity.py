"""Tells the user when the data leave open which rows are the outliers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.hashing import distinct_rows
from pymc_dm.data.rows import places_in
from pymc_dm.density.boxes import ends_of
from pymc_dm.errors import AmbiguityWarning, warn
from pymc_dm.inference.delta import Reported
from pymc_dm.latent.maxima import Maximum
from pymc_dm.solver.evidence import Assessed, component_penalty
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.search import Found

_FEWEST_ROWS, _MOST_RIVALS = 3, 3
# A maximum comes close if its evidence is within this of the winner's.
_CLOSE = 2.0
# A rival's estimate is this many standard errors away, in some entry.
_APART = 3.0
# A maximum fits its rows far better if it gains this much on each, and a component's penalty.
_FAR_BETTER = 0.04
# A class must be denser than this share of the data's own density.
_THINNEST = 0.03
# A cluster that holds this share of the ignored rows needs only this gain in S for each row.
_NEARLY_ALL, _GAIN_A_ROW = 0.8, 1.0
# The rounds of EM that fit one more component to the ignored rows.
_ROUNDS = 3
# A class reaches as far as its log-density is this near its peak.
_REACH = 2.0
# It must be this many times as dense as the ignored rows would be, were they spread evenly; and
# this many times if it is thinner than `_THINNEST` times the data's usual density.
_DENSER_THAN_NOISE, _FAR_DENSER = 2.0, 3.0


class Ambiguity(NamedTuple):
    """What the data leave open."""

    # How many of the ignored rows look like one more component.
    n_in_class: int
    # Each rival's value of each variable, and its evidence.
    rivals: list[tuple[dict[str, Array], Assessed]]


def ambiguity(
    found: Found,
    ours: Assessed,
    variables: dict[str, Reported],
    values_at: Callable[[Array], dict[str, Array]],
    *,
    looks_for_class: bool,
) -> Ambiguity:
    """Look for a class among the ignored rows, and for rivals among the other maxima."""
    parts, n = found.problem.parts, found.problem.n_observations
    penalty = component_penalty(found.problem.mixture.coordinates_a_component, n)
    places = end_to_end([len(each.table) for each in parts])
    members = sum(
        _class_among(part, ours.is_ignored[rows], penalty)
        for part, rows in zip(parts, places, strict=True)
        if looks_for_class
    )
    rivals: list[tuple[dict[str, Array], Assessed]] = []
    for other in found.ranked[1:]:
        winner = found.ranked[0]
        keeps_the_class = members and other.keeps_of(ours) > members / 2
        is_sound = other.rank[:3] <= winner.rank[:3] and other.ignores_other_rows(winner)
        if is_sound and (keeps_the_class or _is_rival(other, winner, penalty)):
            theirs = found.estimate_from(other)
            values = values_at(found.problem.labelled(theirs.x))
            is_new = all(map(theirs.ignores_other_rows, (ours, *(e for _, e in rivals))))
            if is_new and _differs(values, variables):
                rivals.append((values, theirs))
        if len(rivals) == _MOST_RIVALS:
            break
    return Ambiguity(members, rivals)


def _differs(values: dict[str, Array], ours: dict[str, Reported]) -> bool:
    """Whether it would change a conclusion: our standard errors do not allow for it."""
    return any(
        (np.abs(values[name] - each.estimate) > _APART * np.nan_to_num(each.standard_error)).any()
        for name, each in ours.items()
    )


def _is_rival(other: Assessed, winner: Assessed, penalty: float) -> bool:
    """Whether it comes close, or fits the rows that both keep far better."""
    # Beside the likelihood's fit of one distribution, a close maximum only trims the tails.
    is_plain = not winner.has_noise and winner.parts[0].members.shape[1] == 1
    is_close = winner.evidence - other.evidence < _CLOSE and not is_plain
    return is_close or fits_far_better(other, winner, penalty)


def fits_far_better(other: Assessed | Maximum, winner: Assessed | Maximum, penalty: float) -> bool:
    """Whether it gains a class's penalty on the rows that both keep, as when errors take one."""
    common = winner.counts * ~(winner.is_ignored | other.is_ignored)
    gain = common[common > 0] @ (other.log_density - winner.log_density)[common > 0]
    # Each density is taken given those rows, or the one that keeps fewer would gain by that alone.
    gain += common.sum() * np.log((1 - other.ignored_share) / (1 - winner.ignored_share))
    gain -= max(other.overfitting - winner.overfitting, 0)
    return bool(gain > max(penalty, _FAR_BETTER * common.sum()))


def warn_if_ambiguous(name: str, ours: Assessed, found: Ambiguity) -> None:
    """Warn of a rival, and of ignored rows that look like one more component."""
    sentences = []
    if found.n_in_class:
        sentences.append(
            f"About {found.n_in_class:,} of them look like one more component. See dm.outliers: if "
            "they are real, fit more components, or let dm.select_components choose how many."
        )
    if found.rivals:
        theirs = found.rivals[0][1]
        kept, dropped = theirs.keeps_of(ours), ours.keeps_of(theirs)
        change = f"keeps {kept:,} of them" + f" and ignores {dropped:,} others" * bool(dropped)
        if not kept:
            change = f"ignores {dropped:,} that this one keeps"
        sentences.append(
            f"A rival fit {change}, with a score of {theirs.score:.1f} against {ours.score:.1f}. "
            "The data alone cannot say which rows are the outliers. See the result's 'rivals' "
            "group; to take that fit, pass initvals=dm.initvals(idata, rival=0) and starts=1."
        )
        if not (kept or found.n_in_class):
            sentences.append("If those rows are real, try one more component.")
    if sentences:
        ignored = f"{ours.n_ignored:,}" if ours.n_ignored else "none"
        warn(
            f"The fit of {name!r} ignores {ignored} of {ours.counts.sum():,.0f} rows. "
            + " ".join(sentences),
            AmbiguityWarning,
        )


def _class_among(part: Part, is_ignored: Array, penalty: float) -> int:
    """How many ignored rows one more component would take; 0 if it would not pay for itself."""
    table = part.table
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
    log_own, log_floor = (
        np.log(_THINNEST) + part.observed.background.log_q(most)[rows] + log_volume
        for most in (1, np.inf)
    )

    starter, best = Problem.of([part]).partition_fitter(), (0.0, 0)
    for shares in starter.pieces(is_left, (0.5, 0.25)):
        for _ in range(_ROUNDS):
            x = starter.fitted_to(shares[:, None] * np.ones(subsample.n_components))
            log_class = subsample.model_at(x).log_fitted + np.log(mass @ shares)
            log_even = _log_even_density(part, is_ignored, rows[shares > 0.5])[rows] + log_volume
            log_base = np.clip(
                log_floor, log_even + np.log(_DENSER_THAN_NOISE), log_even + np.log(_FAR_DENSER)
            )
            log_base = np.maximum(log_base, log_own)
            # The class competes with what would be left of the noise, taken to be half.
            log_rest = np.maximum(log_even - np.log(2), log_own)
            shares = np.nan_to_num(is_left * expit(log_class - log_rest))
            if not (mass @ (shares > 0.5)) * table.n_observations > 2:
                break
        own = mass * (shares > 0.5)
        gain, sure_gain = (
            float(own[own > 0] @ (log_class - each)[own > 0].clip(0)) * table.n_observations
            for each in (log_base, np.maximum(log_base, log_floor))
        )
        members = round(own.sum() * table.n_observations)
        is_whole = is_plain and members >= _NEARLY_ALL * n_ignored
        pays = gain > penalty or (is_whole and sure_gain > _GAIN_A_ROW * members)
        log_height = np.where(is_left, log_class - log_volume, -np.inf)
        within = mass * ((own > 0) | (log_height > log_height.max() - _REACH))
        if pays and members >= fewest and not _is_spike(part, rows, within, log_height):
            best = max(best, (gain, members))
    return best[1]


def _log_even_density(part: Part, is_ignored: Array, members: Array) -> Array:
    """The ignored rows' log density, were they spread over a box around a class and the rest.

    Errors in positive data may be even on the plain scale or on the log scale, so both are tried.
    """
    table, line, is_spanned = part.table, part.observed.line, ~is_ignored
    is_spanned[members] = True

    def log_height(values: Array) -> float:
        low, high = ends_of(values, is_spanned)
        share = table.counts[is_ignored & ((low <= values) & (values <= high)).all(axis=1)].sum()
        sides = high - low + line.step
        return float(np.log(share / table.n_observations) - np.log(sides[sides > 0]).sum())

    plain = table.values.reshape(len(table), -1).astype(float).clip(-1e300, 1e300)
    return np.asarray(np.maximum(log_height(plain), log_height(line.position) - line.log_stretch))


def _is_spike(part: Part, rows: Array, members: Array, log_class: Array) -> bool:
    """Whether a class is nearly all one value, or has far more of one than its family would."""
    table, own = part.table, rows[members > 0]
    # Among all the rows, since a subsample's value stands for its neighbours too.
    examples, place = distinct_rows(table.values)
    counts = np.bincount(place, table.counts)[place[own]]
    by_value = np.bincount(place[own], members[members > 0], len(examples))
    commonest = by_value.argmax()
    share = min(by_value[commonest], counts[place[own] == commonest][0] / table.n_observations)
    if not part.mixture.kind.discrete:
        return bool(share > 0.5 * members.sum())
    expected = np.exp(log_class[members > 0][place[own] == commonest]).mean()
    return bool(share > (0.3 if share > 2 * expected else 0.9) * members.sum())
