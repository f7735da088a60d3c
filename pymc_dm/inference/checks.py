"""Looks for the ways in which a fit could be silently wrong, and raises or warns."""

import numpy as np

from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.table import Table
from pymc_dm.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    UnsupportedModelError,
    listing,
    warn,
)
from pymc_dm.inference.ambiguity import warn_if_ambiguous
from pymc_dm.inference.delta import Reported
from pymc_dm.inference.fitted import Fitted, FittedGroup
from pymc_dm.inference.misfit import warn_of_misfit
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.naming import Naming
from pymc_dm.model.parameters import Parameters

# In standard errors.
_LARGEST_QUADRATURE_ERROR = 0.5
# If the other entries leave less than this share of an entry's spread, a search can stall.
_REDUNDANT = 1e-3


def check_within_priors(parameters: Parameters, x: Array, variables: dict[str, Reported]) -> None:
    """Refuse an estimate outside a prior's support, which only a missing transform allows."""
    for variable, log_prior in zip(parameters.variables, parameters.log_priors(x), strict=False):
        found = variables[variable.name]
        # PyMC's LKJ prior loses a variance to rounding if another is far larger.
        sizes = np.abs(found.estimate)
        is_rounded = (sizes < 1e-6 * sizes.max()).any() and "LKJ" in type(
            variable.owner.op
        ).__name__
        if log_prior == -np.inf and np.isfinite(found.standard_error).all() and not is_rounded:
            raise UnsupportedModelError(
                f"The estimate of {variable.name!r} is outside its prior's support, as no "
                "transform keeps it inside. Leave its default transform on, or widen the prior."
            )


def warn_about(mixture: Mixture, fitted: Fitted, naming: Naming, *, robust: bool) -> None:
    """Say what a user must know before trusting the numbers. An ordinary fit says nothing."""
    run, groups = fitted.solution.run, fitted.groups
    is_vanished = fitted.problem.vanished_scales(fitted.at.x) & fitted.problem.has_prior
    if is_vanished.any():
        parameters = mixture.parameters
        pairs = zip(parameters.variables, parameters.slices, strict=True)
        names = listing(repr(each.name) for each, where in pairs if is_vanished[where].any())
        warn(
            f"The joint mode has {names} at "
            "zero, as the mode of a hierarchical scale often is. The estimates under it are pooled "
            "completely, and their standard errors mean nothing. Pass marginalize=True to "
            "integrate the effects out, or use dm.sample.",
            IdentifiabilityWarning,
        )
        return
    if not fitted.has_collapsed and (exact := [e.name for e in groups if e.part.is_exact(e.at.x)]):
        warn(
            f"The fit, or one of its components, passes exactly through the rows of "
            f"{listing(map(repr, exact))} that it keeps. Its spread is zero, so the standard "
            "errors mean nothing. Check whether the outcome was computed from its covariates.",
            IdentifiabilityWarning,
        )
        return
    if not run.reason.success and not fitted.has_collapsed:
        warn(
            f"The fit of {mixture.name!r} did not converge in {run.iterations} iterations, and "
            f"its result is the best point found. {_redundant_entry(fitted) or run.reason.value}",
            ConvergenceWarning,
        )
    impossible = {each.name: table for each in groups if len(table := _impossible_values(each))}
    if impossible:
        tables = impossible.values()
        values = dict.fromkeys(str(value) for each in tables for value in each.values[:1000])
        warn(
            f"{sum(each.n_observations for each in tables)} value(s) of "
            f"{listing(map(repr, impossible))} have probability zero under the model "
            f"({listing(values)}), and count as outliers of weight 0. If they are codes for "
            "missing data, remove them.",
            DataWarning,
        )
    if fitted.has_collapsed:
        narrow = (
            f"{listing(np.flatnonzero(each.collapsed))} of {each.name!r}"
            for each in groups
            if each.collapsed.any()
        )
        warn(
            f"Component {listing(narrow)} has narrowed onto one value, or a handful. Its spread "
            "and its standard errors mean nothing. Use fewer components, or model a spike as a "
            "point mass.",
            IdentifiabilityWarning,
        )
    elif fitted.solution.quadrature_error > _LARGEST_QUADRATURE_ERROR:
        warn(
            f"The smoothed model for {mixture.name!r} could not be integrated closely enough: the "
            f"estimate may be off by up to {fitted.solution.quadrature_error:.2g} standard errors. "
            "Try another bandwidth, or fewer components.",
            ConvergenceWarning,
        )
    sparse = {e.name: share for e in groups if (share := e.part.unseen_share(e.at))}
    if robust and sparse:
        warn(
            f"The frequency table of {listing(map(repr, sparse))} is sparse: "
            f"{max(sparse.values()):.0%} of a fitted component's mass is on values that were never "
            "seen. A robust fit to such frequencies is biased, often badly, towards too small a "
            "spread. Smooth them with density=dm.KDE(), or use divergence='kl'.",
            DataWarning,
        )
    if not fitted.problem.mixture.is_truncated:
        _warn_if_unidentified(fitted, naming)
    if not (sparse or fitted.has_collapsed):
        warn_if_ambiguous(fitted.problem.mixture.name, fitted.assessed, fitted.ambiguity)
        warn_of_misfit(fitted.misfits)


def _redundant_entry(fitted: Fitted) -> str:
    """A sentence on an entry of the vectors that the earlier ones all but determine, if any."""
    places = end_to_end([len(each.table) for each in fitted.problem.parts])
    for part, rows in zip(fitted.problem.parts, places, strict=True):
        kept = part.table.values[~fitted.assessed.is_ignored[rows]]
        if part.mixture.kind.discrete or kept.ndim == 1 or len(kept) <= 2 * kept.shape[1]:
            continue
        centred = kept - kept.mean(axis=0)
        root = np.asarray(np.linalg.qr(centred, mode="r"))
        left = np.abs(root.diagonal()) / np.linalg.norm(centred, axis=0)
        if (left < _REDUNDANT).any():
            return (
                f"Entry {np.argmax(left < _REDUNDANT)} of {part.mixture.name!r} is all but a "
                "linear function of the earlier ones, as a total is. Leave it out, or subtract "
                "that function from it."
            )
    return ""


def _impossible_values(group: FittedGroup) -> Table:
    if group.part.density.impossible is not None:
        return group.part.density.impossible
    values = group.cells.values
    # The square of a larger number overflows, which does not make it impossible.
    is_huge = (np.abs(values) > 1e150).reshape(len(values), -1).any(axis=1)
    is_huge &= not group.part.mixture.kind.discrete
    return Table(values, group.cells.counts)[group.at.is_impossible & ~is_huge]


def _warn_if_unidentified(fitted: Fitted, naming: Naming) -> None:
    unused, undetermined = [], []
    for name, variable in fitted.variables.items():
        if np.isnan(variable.standard_error).any():
            labels = np.array(naming.labels(name, variable.estimate.shape))
            no_estimate = np.isnan(variable.estimate).ravel()
            unused += list(labels[no_estimate])
            undetermined += list(labels[np.isnan(variable.standard_error).ravel() & ~no_estimate])
    sentences = []
    if unused:
        sentences.append(
            f"The data's distribution does not determine {listing(unused, 30)}, so the estimate is "
            "NaN. The cause is a level with no rows, or a hyperparameter: priors are not part of "
            "the divergence."
        )
    if undetermined:
        sentences.append(
            f"The data do not identify {listing(undetermined, 30)}, so the standard error is NaN. "
            "The cause is a redundant parameter, an estimate at a boundary (a weight or rate at "
            "zero, a shape at infinity), coinciding components, or too few distinct values in one. "
            "Try fewer components or a simpler family."
        )
    if undetermined and fitted.problem.has_covariates and (n_ignored := fitted.assessed.n_ignored):
        sentences.append(
            f"The fit ignores {n_ignored:,} row(s), and without them a covariate may separate the "
            "outcomes. If divergence='kl' has no NaN, those rows point to a missing term or a "
            "wrong family."
        )
    if any(
        np.isfinite(each.draws[:, np.isnan(each.standard_error)]).any()
        for each in fitted.variables.values()
    ):
        sentences.append(
            "Such a coefficient's draws mean nothing, and only keep other rows' finite."
        )
    has_covariates = any(each.mixture.covariates for each in fitted.problem.parts)
    if has_covariates and (unused or len(undetermined) > 3):
        sentences.append("If the model has random effects, pass marginalize=True.")
    if sentences:
        warn(" ".join(sentences), IdentifiabilityWarning)
