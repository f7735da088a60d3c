"""Tells the user when the ignored rows look like a wrong family, and not like errors."""

from typing import NamedTuple

import numpy as np
import scipy

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.density.noise import BINARY
from pymc_dm.errors import MisfitWarning, warn
from pymc_dm.latent.maxima import Maximum
from pymc_dm.solver.evidence import Assessed
from pymc_dm.solver.part import Part
from pymc_dm.solver.unsmoothed import NoisyPart

# A row with less weight than this is at least half ignored.
_HALF = 0.5
# Noise whose evidence leads the likelihood's by this much is no accident.
_DECISIVE = 5.0
# A row adjoins the kept ones if its log-density is within this of their lowest hundredth's. For a
# normal that is within 5 standard deviations.
_ADJOINING = 9.0
# It takes this many adjoining rows, and this share of all rows, to show a wrong family. Three times
# that share shows it however many other rows lie apart.
_FEWEST_ROWS, _LEAST_SHARE = 5, 0.0125
# Errors lie mostly apart: less than this share of them adjoins. Where over a tenth of the rows are
# ignored, the second share is enough to warn.
_MOSTLY_APART, _CLEARLY_APART, _MANY = 0.3, 0.15, 0.1


class Misfit(NamedTuple):
    """The sign of a wrong family in one table."""

    name: str
    n_observations: int
    n_ignored: int
    # What was seen, its likely cause, and what to try.
    explanation: str


def misfits(parts: list[Part], ours: Assessed, ranked: list[Assessed]) -> list[Misfit]:
    """The tables whose poorly fitted rows do not stand apart, as errors would."""
    found, winner = [], ranked[0]
    leads = [winner.evidence - each.evidence for each in ranked if not each.has_noise]
    is_poor = poorly_fitted(ours, winner, min(leads, default=None))
    places = end_to_end([len(each.table) for each in parts])
    for part, noisy, rows in zip(parts, ours.parts, places, strict=True):
        if noisy.noise.boxes and is_poor[rows].any() and not is_poor[rows].all():
            is_ignored = ours.is_ignored[rows]
            if seen := _sign(part, noisy, ours.log_density[rows], is_poor[rows], is_ignored):
                n_ignored = int(part.table.counts @ is_ignored)
                found.append(Misfit(part.mixture.name, part.table.n_observations, n_ignored, seen))
    return found


def poorly_fitted(
    ours: Assessed | Maximum, winner: Assessed | Maximum, lead: float | None
) -> Array:
    """A mask of the rows that count against the family.

    `lead` is the evidence of the best maximum less the likelihood's own, if that is known.
    """
    is_poor = ~(ours.weights >= _HALF)
    if lead is None:
        return is_poor
    if lead > _DECISIVE:
        # The estimate of one distribution takes back rows that its maximum ignores.
        return is_poor | winner.is_ignored
    # A family with heavy tails of its own can lose a few rows to the noise by chance.
    return np.asarray(is_poor & (ours.ignored_share >= _LEAST_SHARE))


def warn_of_misfit(found: list[Misfit]) -> None:
    """One warning, for the table with the most ignored rows."""
    if found:
        worst = max(found, key=lambda each: each.n_ignored)
        warn(
            f"The fit of {worst.name!r} ignores {worst.n_ignored / worst.n_observations:.1%} of "
            f"{worst.n_observations:,.0f} rows. {worst.explanation} More components may serve too.",
            MisfitWarning,
        )


def reach(counts: Array, log_f: Array, is_kept: Array) -> float:
    """The least log-density of a row that adjoins the kept ones."""
    edge = np.quantile(log_f[is_kept], 0.01, weights=counts[is_kept], method="inverted_cdf")
    return float(edge - _ADJOINING)


def adjoining(
    counts: Array, log_f: Array, is_poor: Array, is_ignored: Array, is_spike: Array | bool = False
) -> Array:
    """A mask of the poorly fitted rows that adjoin the others, if they show a wrong family."""
    n = counts.sum()
    # A code value beyond the kept rows is no tail of theirs.
    adjoins = is_poor & (log_f > reach(counts, log_f, ~is_poor) + _ADJOINING * is_spike)
    has_many = counts @ is_ignored > _MANY * n
    least = (_CLEARLY_APART if has_many else _MOSTLY_APART) * (counts @ is_poor)
    enough = max(_FEWEST_ROWS, np.clip(least, _LEAST_SHARE * n, 3 * _LEAST_SHARE * n))
    return np.asarray(adjoins & (counts @ adjoins >= enough))


def _sign(part: Part, noisy: NoisyPart, log_f: Array, is_poor: Array, is_ignored: Array) -> str:
    """What suggests a wrong family, with advice; or nothing."""
    counts, n = part.table.counts, part.table.n_observations
    adjoins = adjoining(counts, log_f, is_poor, is_ignored, noisy.is_spike)
    if n_adjoining := counts @ adjoins:
        return (
            f"{n_adjoining:,} rows that it fits poorly adjoin the others, which suggests a wrong "
            f"family, and not errors. {_advice(part, noisy, is_poor, adjoins)}"
        )
    if counts @ is_ignored > _MANY * n and _follows_a_covariate(part, is_ignored):
        return (
            "They have similar covariates, so the estimate does not describe such rows. Unless "
            "they are errors, the likely cause is a curve or a missing term: try more terms, or "
            "another link."
        )
    return ""


def _advice(part: Part, noisy: NoisyPart, is_poor: Array, adjoins: Array) -> str:
    line, counts, cause = noisy.rows.line, part.table.counts, "The likely cause is"
    if part.table.values.ndim > 1 and part.mixture.kind.discrete:
        return f"{cause} dependence between the entries: try a family that allows for it."
    if part.table.values.ndim > 1:
        return f"{cause} heavy tails or skew: try pm.MvStudentT, or logarithms."
    if noisy.rule is BINARY:
        return f"{cause} a missing term or mislabelled rows: try more covariates, or another link."
    totals = np.bincount(
        np.unique(line.position[adjoins], return_inverse=True)[1].ravel(), counts[adjoins]
    )
    if totals.max() > totals.sum() / 2:
        return f"{cause} a heap at one value: try a zero-inflated, hurdle or censored family."
    if part.mixture.kind.discrete:
        return f"{cause} overdispersion: try pm.NegativeBinomial, or pm.BetaBinomial for trials."
    residual = noisy.model.residual[:, 0]
    if _follows_a_covariate(part, np.abs(residual - line.median(residual))):
        return f"{cause} unequal spread: let the scale depend on the covariates, or try pm.Gamma."
    above = counts[is_poor] @ (residual[is_poor] > line.median(residual)) / counts[is_poor].sum()
    if not 0.15 < above < 0.85:
        return f"{cause} skew: try pm.Gamma, pm.LogNormal or pm.SkewNormal."
    return f"{cause} heavy tails: try pm.StudentT."


def _follows_a_covariate(part: Part, size: Array) -> bool:
    """Whether a number for each row has a clear rank correlation with some covariate."""
    if part.table.covariates is None:
        return False
    ranks = scipy.stats.rankdata(np.column_stack([size, part.table.covariates]), axis=0)
    ranks -= ranks.mean(axis=0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    return bool(np.abs(ranks[:, 0] @ ranks[:, 1:]).max() > max(0.2, 3 / np.sqrt(len(size))))
