"""The Wald and Godambe-Wilks tests."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import linalg, special

from pymc_dm.analysis.chi_square import weighted_tail
from pymc_dm.analysis.null import read_null
from pymc_dm.analysis.null_fit import Restriction, Surface
from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.analysis.restore_units import RestoredUnits, restore_units
from pymc_dm.arrays import Array
from pymc_dm.errors import ConvergenceWarning, IdentifiabilityWarning, listing, warn
from pymc_dm.inference.delta import linearised
from pymc_dm.inference.design import under_design
from pymc_dm.inference.godambe import Godambe, godambe
from pymc_dm.inference.of_units import covariance_of_units
from pymc_dm.latent.criterion import COLD_ROUNDS
from pymc_dm.latent.estimate import finish
from pymc_dm.objective.tangent import Tangent
from pymc_dm.optimise.loop import Run
from pymc_dm.optimise.newton import minimise
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.design import freedom_of
from pymc_dm.results.read import has_units

# A far null is approached in stages of this many standard errors, so that no component is lost.
_STAGE = 6
_MOST_STAGES = 10
# In standard errors.
_TOLERANCE = 1e-4


class Verdict(NamedTuple):
    """The outcome of a test."""

    statistic: float
    df: int
    pvalue: float


def wald_test(idata: Result, null: Mapping[str, Any] | str) -> Verdict:
    """Test whether some quantities have given values, by their distance from the estimate.

    The statistic is ``d' C^-1 d``, where ``d`` is the estimate less the null on each quantity's
    own scale, and ``C`` is their Godambe covariance. It is referred to a chi-square, or to an F
    distribution if the fit had clusters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    null : dict or str
        Maps labels of `summary` to values, or a variable's name to one or all of them. Text is read
        as linear equations in the labels, such as ``"b[1] = 2 * b[0], b[2] = 0"``, and never run.

    Returns
    -------
    statistic, df, pvalue
        A named tuple. A restriction that follows from the others, as the last weight does, adds
        nothing to ``df``.

    Examples
    --------
    >>> test = dm.wald_test(dm.fit(model=model), {"lam[0]": 0.5, "lam[1]": 10})
    >>> test.df, test.pvalue > 0.05
    (2, True)
    >>> dm.wald_test(dm.fit(model=model), "lam[1] = 10 * lam[0]").pvalue < 0.001
    True
    """
    tested = read_null(idata, null)
    statistic, df = tested.wald, len(tested.names)
    freedom = max(freedom_of(idata, tested.labels).mean(), df)
    if np.isinf(freedom):
        return Verdict(statistic, df, float(special.chdtrc(df, statistic)))
    # Hotelling's distribution, since the covariance is estimated from the clusters' totals.
    left = freedom - df + 1
    return Verdict(statistic, df, float(special.fdtrc(df, left, statistic * left / df / freedom)))


def wilks_test(
    idata: Result, null: Mapping[str, Any] | str, *, model: pm.Model | None = None
) -> Verdict:
    """Test whether some quantities have given values, by how much the divergence rises.

    The statistic is ``2 n (D_null - D)``, with the other parameters refitted under the null. It is
    referred to a weighted sum of chi-squares, which holds even if the model is wrong. The refit
    begins at the estimate, and warns if components change places. It is no test of K against K + 1.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    null : dict or str
        Maps labels of `summary` to values, or a variable's name to one or all of them. Text is read
        as linear equations in the labels, such as ``"b[1] = 2 * b[0], b[2] = 0"``, and never run.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context.

    Returns
    -------
    statistic, df, pvalue
        A named tuple. ``df`` is the number of independent restrictions.

    Examples
    --------
    >>> dm.wilks_test(dm.fit(model=model), {"lam[1]": 11}, model=model).pvalue < 0.001
    True
    """
    names, labels, matrix, values, wald = read_null(idata, null)
    restored = restore_units(idata, model) if has_units(idata) else restore(idata, model)
    tested = listing(names)

    with restored.compiled.in_use():
        divergence, at, covariance, n, is_relabelled = (
            _minimum_of_units(restored)
            if isinstance(restored, RestoredUnits)
            else _minimum(restored, read_group(idata, "fit"))
        )
        # The log-likelihood that a unit of the value stands for.
        worth = n / at.precision.size
        tol = _TOLERANCE / worth**0.5
        restriction = _restriction(restored, labels, matrix, covariance)
        estimate, jacobian = restriction(at.x)
        surface = Surface(divergence, restriction, at, covariance.unit)
        stages = int(np.clip(np.ceil(wald**0.5 / _STAGE), 1, _MOST_STAGES))
        for target in np.linspace(estimate, values, stages + 1)[1:]:
            if (lowest := surface.lowest(target, tol)) is None:
                raise ValueError(
                    f"No parameters near the estimate give {tested} those values. Check that the "
                    "null is possible under the model's constraints."
                )
        has_swapped = is_relabelled(surface.x)
    assert lowest is not None
    statistic, excess = 2 * worth * (lowest[0] - at.value), 2 * worth * lowest[1]
    if statistic < -0.01:
        raise ValueError(
            f"The divergence is lower with {tested} at the null than at the estimate, which is "
            "therefore not the minimum. Fit again, with the null among the `initvals`."
        )
    if has_swapped:
        warn(
            f"With {tested} at the null, the components change places, so this tests whether any "
            "component has those values. To test this one, use dm.wald_test.",
            IdentifiabilityWarning,
        )
    # At a kink the gradient need not vanish, and so overstates what is left to gain.
    if excess > (0.1 if at.scales.kink_width.any() else 0.01) * max(statistic, 1):
        warn(
            f"The refit with {tested} at the null did not converge, so the statistic may be too "
            "large. Compare dm.wald_test.",
            ConvergenceWarning,
        )
    statistic, factor = max(float(statistic), 0.0), jacobian @ covariance.root
    weights = linalg.eigvalsh(n * factor @ factor.T, jacobian @ covariance.inverse @ jacobian.T)
    if np.isinf(freedom := freedom_of(idata, labels).mean()):
        return Verdict(statistic, len(names), weighted_tail(statistic, weights.clip(0)))
    # Rao and Scott's F, since the weights are estimated from the clusters' totals.
    df = weights.sum() ** 2 / (weights @ weights)
    return Verdict(
        statistic, len(names), float(special.fdtrc(df, df * freedom, statistic / weights.sum()))
    )


class _Minimum(NamedTuple):
    """The function that a fit minimised, and what is known of it at the estimate."""

    divergence: Callable[[Array], Tangent]
    at: Tangent
    covariance: Godambe
    n: float
    # Whether the components have other places at some point than at the estimate.
    is_relabelled: Callable[[Array], bool]


def _minimum(restored: Restored, fit: xr.Dataset) -> _Minimum:
    problem, objective = restored.problem, restored.sharpened(fit["covariance_matrix"].values)
    n = problem.n_observations
    # An average over splits is not quite the minimum.
    at = objective.divergence(
        minimise(objective.divergence, restored.at.x, tol=_TOLERANCE / n**0.5)
    )
    # The test should agree with the result's own standard errors.
    is_corrected = fit.attrs["format_version"] >= 3 and not restored.compiled.is_likelihood
    covariance = godambe(objective, at, corrects_leverage=is_corrected)
    covariance = under_design(
        covariance, restored.data, problem, objective, at, restored.quantities
    )
    return _Minimum(
        objective.divergence,
        at,
        covariance,
        n,
        lambda x: not np.array_equal(problem.aligned(x, at.x), x),
    )


def _minimum_of_units(restored: RestoredUnits) -> _Minimum:
    relabeller, design = restored.relabeller, restored.units.design
    scales, size = relabeller.near.scales, restored.criterion.size
    criterion = replace(restored.criterion, scales=scales)
    near = replace(restored.at, scales=scales)
    estimate = finish(criterion, Run.starting(near), gain=0, steps=0)
    covariance = covariance_of_units(estimate, design.repeats.clip(1), design.clusters)
    is_kinked = scales.is_linear * criterion.family.conditional.has_kinks
    scales = scales.with_kinks(is_kinked, round(size), is_smoothed=False)
    criterion = replace(criterion, scales=scales, n_rounds=COLD_ROUNDS)

    def is_relabelled(x: Array) -> bool:
        at = criterion(x, near)
        return relabeller.aligned(criterion, at, near.posterior.shares) is not at

    return _Minimum(
        partial(criterion, near=near), criterion(near.x, near), covariance, size, is_relabelled
    )


def _restriction(
    restored: Restored | RestoredUnits, labels: list[str], matrix: Array, covariance: Godambe
) -> Restriction:
    """The matrix times the quantities with these labels, and its Jacobian, by the parameters."""
    naming, evaluate = restored.compiled.naming(), restored.quantities
    every = [
        label
        for name, values in evaluate(restored.at.x[None]).items()
        for label in naming.labels(name, values.shape[1:])
    ]
    if missing := [label for label in labels if label not in every]:
        raise ValueError(f"The model has no {listing(missing)}: its coords are not the result's.")
    rows = [every.index(label) for label in labels]

    def restriction(x: Array) -> tuple[Array, Array]:
        found = linearised(evaluate, x, covariance).values()
        values = np.concatenate([value.ravel() for value, _ in found])
        jacobian = np.concatenate([each.reshape(-1, len(x)) for _, each in found])
        return matrix @ values[rows], matrix @ jacobian[rows]

    return restriction
