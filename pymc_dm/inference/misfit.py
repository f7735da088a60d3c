"""Tells the user when the ignored rows look like a wrong family, and not like errors."""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.density.noise import BINARY, IGNORED_BELOW
from pymc_dm.errors import MisfitWarning, warn
from pymc_dm.solver.evidence import Assessed
from pymc_dm.solver.part import Part
from pymc_dm.solver.unsmoothed import NoisyPart

# A row with less weight than this is at least half ignored.
_HALF = 0.5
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
    n_adjoining: int
    # The likely cause, and what to try.
    advice: str


def misfits(parts: list[Part], ours: Assessed) -> list[Misfit]:
    """The tables in which many of the rows that lose weight adjoin the kept ones."""
    found = []
    places = end_to_end([len(each.table) for each in parts])
    for part, noisy, rows in zip(parts, ours.parts, places, strict=True):
        counts, weights, log_f = part.table.counts, ours.weights[rows], ours.log_density[rows]
        is_lost, n = ~(weights >= _HALF), part.table.n_observations
        if not (noisy.noise.boxes and is_lost.any()) or is_lost.all():
            continue
        kept = counts[~is_lost]
        edge = np.quantile(log_f[~is_lost], 0.01, weights=kept, method="inverted_cdf")
        # A code value beyond the kept rows is no tail of theirs.
        adjoins = is_lost & (log_f > edge - _ADJOINING * ~noisy.is_spike)
        n_adjoining, n_ignored = int(counts @ adjoins), int(counts @ ~(weights >= IGNORED_BELOW))
        least = _CLEARLY_APART if n_ignored > _MANY * n else _MOSTLY_APART
        enough = np.clip(least * (counts @ is_lost), _LEAST_SHARE * n, 3 * _LEAST_SHARE * n)
        if n_adjoining >= max(_FEWEST_ROWS, enough):
            advice = _advice(part, noisy, is_lost, adjoins)
            found.append(Misfit(part.mixture.name, n, n_ignored, n_adjoining, advice))
    return found


def warn_of_misfit(found: list[Misfit]) -> None:
    """One warning, for the table with the most adjoining rows."""
    if found:
        worst = max(found, key=lambda each: each.n_adjoining)
        warn(
            f"The fit of {worst.name!r} ignores {worst.n_ignored / worst.n_observations:.1%} of "
            f"{worst.n_observations:,} rows, and {worst.n_adjoining:,} rows that lose over half of "
            "their weight adjoin the kept ones. That suggests a wrong family, and not errors, so "
            f"the estimate describes only the middle of the data. {worst.advice} "
            "More components may serve too.",
            MisfitWarning,
        )


def _advice(part: Part, noisy: NoisyPart, is_lost: Array, adjoins: Array) -> str:
    line, counts, cause = noisy.rows.line, part.table.counts, "The likely cause is"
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
    above = counts[is_lost] @ (residual[is_lost] > line.median(residual)) / counts[is_lost].sum()
    if not 0.15 < above < 0.85:
        return f"{cause} skew: try pm.Gamma, pm.LogNormal or pm.SkewNormal."
    return f"{cause} heavy tails: try pm.StudentT."


def _follows_a_covariate(part: Part, size: Array) -> bool:
    """Whether the residuals' sizes have a clear rank correlation with some covariate."""
    if part.table.covariates is None:
        return False
    ranks = rankdata(np.column_stack([size, part.table.covariates]), axis=0)
    ranks -= ranks.mean(axis=0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    return bool(np.abs(ranks[:, 0] @ ranks[:, 1:]).max() > max(0.2, 3 / np.sqrt(len(size))))
