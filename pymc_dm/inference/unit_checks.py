"""Looks for the ways in which a fit of units could be silently wrong, and warns."""

from itertools import product

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.errors import (
    AmbiguityWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    MisfitWarning,
    listing,
    warn,
)
from pymc_dm.inference.misfit import adjoining, poorly_fitted, reach
from pymc_dm.inference.unit_fit import UnitFit, ignored_slots
from pymc_dm.latent.maxima import Maximum
from pymc_dm.latent.structures import Chain
from pymc_dm.model.naming import Naming

# In standard errors.
_LARGEST_QUADRATURE_ERROR = 0.5
# A class or a transition is never shown if it is expected fewer times than this.
_NEVER = 0.01
# Effects have no spread if their conditional means vary by this share of their conditional sd.
_NO_SPREAD = 0.05
# A value is tried in the states of this many other units.
_OTHERS = 16
_WIDER_COUNTS, _WIDER_NUMBERS = "pm.NegativeBinomial or pm.BetaBinomial", "pm.StudentT or logs"


def warn_about_units(fit: UnitFit, naming: Naming) -> None:
    """Say what a user must know before trusting the numbers. An ordinary fit says nothing."""
    estimate, ties = fit.estimate, fit.estimate.criterion.family.conditional.ties
    name = listing(repr(each.name) for each in ties.outcomes)
    if fit.final.collapsed.any():
        warn(
            f"Class {listing(np.flatnonzero(fit.final.collapsed))} of {name} has narrowed onto one "
            "value, or a handful. Its spread and its standard errors mean nothing. Use fewer "
            "classes, or let them share their spread.",
            IdentifiabilityWarning,
        )
        return
    if not estimate.reason.success:
        warn(
            f"The fit of {name} did not converge in {len(estimate.run.history) - 1} iterations, "
            f"and its result is the best point found. {estimate.reason.value}",
            ConvergenceWarning,
        )
    if estimate.quadrature_error > _LARGEST_QUADRATURE_ERROR:
        warn(
            f"The effects {listing(repr(each.name) for each in ties.effects)} could not be "
            f"integrated closely enough: the estimate may be off by "
            f"{estimate.quadrature_error:.2g} standard errors. A prior with several peaks can "
            "cause this: write it with a label for each subject.",
            ConvergenceWarning,
        )
    _warn_if_unidentified(fit, naming)
    _warn_of_ignored(fit, name)


def _warn_if_unidentified(fit: UnitFit, naming: Naming) -> None:
    undetermined = [
        label
        for name, each in fit.variables.items()
        for label in np.array(naming.labels(name, each.estimate.shape))[
            np.isnan(each.standard_error).ravel()
        ]
    ]
    if undetermined:
        causes = " ".join(_causes(fit)) or (
            "The cause is a redundant parameter, a hyperparameter, an estimate at a boundary (a "
            "probability of 0 or 1, a correlation of 1), or coinciding classes. Try fewer classes "
            "or effects."
        )
        warn(
            f"The data do not determine {listing(undetermined, 30)}, so the standard error is NaN "
            f"and any draws mean nothing. {causes} The other errors hold with these as they are.",
            IdentifiabilityWarning,
        )


def _causes(fit: UnitFit) -> list[str]:
    criterion, at = fit.estimate.criterion, fit.final.at
    posterior, found = at.posterior, []
    sizes = (posterior.shares * posterior.kept) @ criterion.structure.weights
    if (sizes < _NEVER).any():
        found.append(f"The data never show class {listing(np.flatnonzero(sizes < _NEVER))}.")
    if isinstance(chain := criterion.structure, Chain):
        first, counts = (
            each.reshape(-1, *each.shape[e:]).sum(axis=0)
            for each, e in zip(posterior.of_label, (-1, -2), strict=True)
        )
        is_possible = chain.probabilities(at.of_label)[1].max(axis=(0, 1)) > 0
        if unseen := [f"{i} to {j}" for i, j in np.argwhere(is_possible & (counts < _NEVER))]:
            found.append(f"The data never show a transition from state {listing(unseen)}.")
        if (chain.probabilities(at.of_label)[0].max(axis=0)[first < _NEVER] < _NEVER).any():
            found.append("Each series starts only once, so a free first state is at 0 or 1.")
    for name, each in fit.effects.items() if len(sizes) == 1 else ():
        axis = int(np.argmax(each.estimate.shape))
        spread, error = each.estimate.std(axis=axis), each.standard_error.mean(axis=axis)
        if (spread < _NO_SPREAD * error).any():
            found.append(
                f"The scale of {name!r} is at zero: the subjects differ by no more than chance."
            )
            break
    return found


def _warn_of_ignored(fit: UnitFit, name: str) -> None:
    final = fit.final
    n_ignored, sentences = round(float(final.counts @ final.is_ignored)), []
    opening = f"The fit of {name} ignores {n_ignored:,} of {final.counts.sum():,.0f} observations."
    if fit.n_in_class:
        sentences.append(
            f"{fit.n_in_class:,} whole {_slots(fit)} among them look like one more class. See "
            "dm.outliers: if they are real, fit more classes."
        )
    if fit.rivals:
        other = fit.rivals[0].maximum
        sentences.append(
            f"A rival fit ignores {other.counts @ other.is_ignored:,.0f}, with a score of "
            f"{other.score:.1f} against {final.score:.1f}. The data alone cannot say which are the "
            "outliers. See the result's 'rivals' group; to take that fit, pass "
            "initvals=dm.initvals(idata, rival=0) and starts=1."
        )
    if sentences:
        warn(" ".join([opening, *sentences]), AmbiguityWarning)
        return
    if misfit := _near_units(fit) or _adjoining_values(fit):
        warn(f"{opening} {misfit}", MisfitWarning)


def _near_units(fit: UnitFit) -> str:
    """What to say of whole units that are ignored, though most of their values are not far out."""
    final, family = fit.final, fit.final.criterion.family
    is_ignored = (final.at.posterior.kept < 0.5) & (family.sizes > 0)
    if not is_ignored.any() or (is_kept := ~final.is_ignored).sum() < 2:
        return ""
    log_f = _in_other_units(final, ~ignored_slots(final) & (final.criterion.structure.weights > 0))
    counts = final.counts * is_ignored[family.slot[: family.n_rows]]
    n_near = n_all = 0.0
    for each in fit.found.climber.contamination.outcomes:
        rows = each.place
        if each.takes_noise and final.counts[rows] @ is_kept[rows]:
            least = reach(final.counts[rows], log_f[rows], is_kept[rows])
            n_near, n_all = (
                n_near + counts[rows] @ (log_f[rows] > least),
                n_all + counts[rows].sum(),
            )
    if not n_near > n_all / 2:
        return ""
    return (
        f"It leaves out {is_ignored.sum():,} whole {_slots(fit)} whose values are not far from the "
        "others'. Unless they are errors, the likely cause is a missing class or random slope, or "
        "a spread that differs. See dm.outliers, and compare divergence='kl'."
    )


def _in_other_units(final: Maximum, is_kept: Array) -> Array:
    """Each observation's mean density in the classes and effects of other kept units, as a log.

    Given its own unit's other rows, a value of a wrong unit would look ordinary.
    """
    at, family, kept = final.at, final.criterion.family, np.flatnonzero(is_kept)
    shifts = np.unique(np.linspace(1, len(kept) - 1, _OTHERS).astype(int))
    total, slot = np.full(family.n_rows, -np.inf), family.slot[: family.n_rows]
    for shift, k in product(shifts, range(family.n_classes)):
        other = kept[(is_kept.cumsum() - 1 + shift) % len(kept)]
        latents = family.latents(k, at.normals[k].centre[other] if at.normals else None)
        log_h = family.log_h(at.x, latents)[0][: family.n_rows]
        total = np.logaddexp(total, log_h + np.log(at.posterior.shares[k, other[slot]]))
    return np.asarray(total - np.log(len(shifts)))


def _adjoining_values(fit: UnitFit) -> str:
    """What to say of poorly fitted values that do not stand apart, as errors would."""
    final, family = fit.final, fit.final.criterion.family
    is_own = ~ignored_slots(final)[family.slot[: family.n_rows]]
    winner = fit.found.maxima[0]
    # A maximum that is far behind on a subsample is dropped, so a missing one has lost.
    leads = [winner.evidence - each.evidence for each in fit.found.maxima if not each.has_noise]
    is_poor = poorly_fitted(final, winner, min(leads, default=np.inf))
    for each in fit.found.climber.contamination.outcomes if final.criterion.row_noise else ():
        counts, log_f, poor, ignored = (
            array[each.place][is_own[each.place]]
            for array in (final.counts, final.by_row.log_f, is_poor, final.is_ignored)
        )
        if (
            poor.any()
            and not poor.all()
            and (near := adjoining(counts, log_f, poor, ignored)).any()
        ):
            advice = _WIDER_COUNTS if each.outcome.is_discrete else _WIDER_NUMBERS
            return (
                f"{counts @ near:,.0f} values of {each.outcome.name!r} that it fits poorly adjoin "
                f"the others, which suggests a wrong family, and not errors. Try {advice}, or more "
                "classes or effects."
            )
    return ""


def _slots(fit: UnitFit) -> str:
    return "step(s)" if isinstance(fit.final.criterion.structure, Chain) else "unit(s)"
