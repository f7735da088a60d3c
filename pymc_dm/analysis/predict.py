"""`predict`: the fitted mean of any rows, with intervals for it and for a new value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import stdtrit

from pymc_dm.analysis.new_covariates import fitted_covariates, new_covariates
from pymc_dm.analysis.new_units import as_fitted, extended, place_of
from pymc_dm.analysis.predictive import Predictive, Uncertain, in_blocks
from pymc_dm.analysis.restore_units import restore_units
from pymc_dm.analysis.tails import Tails
from pymc_dm.analysis.unit_predictive import UnitPredictive
from pymc_dm.arguments import Seed
from pymc_dm.arrays import Array
from pymc_dm.data.hashing import distinct_rows
from pymc_dm.errors import DataWarning, UnsupportedModelError, listing, warn
from pymc_dm.inference.delta import value_range
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.design import freedom_of
from pymc_dm.results.read import entry_names, has_units
from pymc_dm.results.read_units import outcome_names, unit_labels
from pymc_dm.results.summary import check_level, shifted

_COLUMNS = ["mean", "lower", "upper", "predictive_lower", "predictive_upper"]
_PARAMETER_DRAWS, _PARAMETER_DRAWS_OF_UNITS = 400, 100
# The step of a derivative, in standard errors.
_STEP = 1e-3


def predict(
    idata: Result,
    data: Any = None,
    *,
    model: pm.Model | None = None,
    level: float = 0.95,
    group: str | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Predict the outcome of each row: its mean, and the range in which a new value should fall.

    Both describe the fitted model, so they leave out outliers like those that the fit ignored.

    Where rows share a latent value, a subject that was seen gets its own classes and effects, and
    one with a new label, or -1, gets the population's. For a chain, new rows are the next steps.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    data : DataFrame or dict, optional
        The covariates, under the names of their ``pm.Data`` or as a Bambi formula names them. No
        outcome is needed. By default, the rows that were fitted.
    model : pymc.Model or bambi.Model, optional
        The model that was fitted; by default, the model in context.
    level : float
        The probability of both intervals, between 0 and 1.
    group : str, optional
        The name of the observed variable to predict, if the model has several.
    random_seed : int or numpy.random.Generator, optional
        Seeds the simulation of new values. By default, every call gives the same answer.

    Returns
    -------
    pandas.DataFrame
        With the index of `data`. ``mean`` has the confidence interval ``lower`` to ``upper``, and
        a new value the interval ``predictive_lower`` to ``predictive_upper``. For vectors, each
        of these has a column for each entry. NaN marks what the data do not identify.

    Examples
    --------
    >>> x = np.linspace(0, 1, 100)
    >>> with pm.Model():
    ...     mu = pm.Normal("a") + pm.Normal("b") * pm.Data("x", x)
    ...     y = pm.Normal("y", mu, 0.1, observed=np.random.default_rng(0).normal(1 + 2 * x, 0.1))
    ...     table = dm.predict(dm.fit(backend="python"), {"x": [0.5, 1.0]})
    >>> table["mean"].round(1).tolist()
    [2.0, 3.0]
    """
    check_level(level)
    if has_units(idata):
        return _of_units(idata, data, model, level, group, np.random.default_rng(random_seed))
    fitted, rng = Predictive(idata, model, group), np.random.default_rng(random_seed)
    rows, index = fitted_covariates(fitted) if data is None else new_covariates(fitted, data)
    table = _table(fitted, rows, level, rng)
    if fitted.mixture.kind.dimension is None:
        return pd.DataFrame(table, index, _COLUMNS)
    entries = entry_names(idata, fitted.mixture.name)
    columns = pd.MultiIndex.from_product([_COLUMNS, entries])
    return pd.DataFrame(table.reshape(len(rows), -1), index, columns)


def _table(fitted: Predictive, rows: Array, level: float, rng: np.random.Generator) -> Array:
    """(row, column, ...): the table for a matrix of covariates."""
    first, kind = distinct_rows(rows)
    points = _points(fitted, _PARAMETER_DRAWS, rng)
    # A few rows can afford more draws.
    repeats = int(np.clip(5000 // len(first), 10, 400))

    def of_block(block: Array) -> Array:
        tiled = np.tile(block, (repeats, 1))
        new = np.concatenate([_new_values(fitted, x, tiled, rng) for x in points])
        new = new.reshape(-1, len(block), *new.shape[1:])
        ends = np.quantile(new, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        table = np.stack([*with_limits(fitted, fitted.mean(block), level, new), *ends], axis=1)
        depends_on = partial(_depends_on, fitted, block, new[0])
        table[depends_on(fitted.is_unknown), 3:] = np.nan
        table[depends_on(fitted.is_unused)] = np.nan
        return table

    with fitted.in_use():
        return in_blocks(of_block, rows[first])[kind]


def _of_units(
    idata: Result, data: Any, model: Any, level: float, group: object, rng: np.random.Generator
) -> pd.DataFrame:
    name, *others = outcome_names(idata, group)
    if others:
        raise ValueError(f"group must be one of {listing(map(repr, [name, *others]))}; got None.")
    fit = restore_units(idata, model)
    if data is None:
        rows = as_fitted(idata, fit, place_of(fit, name))
    else:
        rows = extended(fit, data, place_of(fit, name), takes_outcomes=False)
    _warn_of_names(idata, rows.subjects)
    with rows.compiled.in_use():
        try:
            fitted = UnitPredictive(idata, rows)
            table = _unit_table(fitted, level, rng)
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"This needs random values of {name!r}. Give its pm.CustomDist a `random` or a "
                "`dist`."
            ) from error
    # The model does not describe a subject or a stretch that the fit set aside.
    is_aside = np.zeros(fitted.family.label_shape, dtype=bool)
    saved = read_group(idata, "latent")
    is_aside[..., : saved["weight"].shape[-1]] = saved["weight"].values < 0.5
    table[:, is_aside.ravel()[fitted.slots]] = np.nan
    if len(fitted.shape) == 1:
        return pd.DataFrame(table.T, rows.index, _COLUMNS)
    observed = read_group(idata, "observed_data")[name]
    dims = [dim for axis, dim in enumerate(observed.dims) if axis != rows.axis]
    across = [observed[dim].values.astype(str) for dim in dims]
    table = table.reshape(len(_COLUMNS), len(rows.index), -1).swapaxes(0, 1)
    columns = pd.MultiIndex.from_product([_COLUMNS, *across])
    return pd.DataFrame(table.reshape(len(rows.index), -1), rows.index, columns)


def _warn_of_names(idata: Result, subjects: Array | None) -> None:
    """A fitted subject's name in place of its code would pass for a new subject."""
    names = unit_labels(idata)
    if subjects is not None and names.dtype.kind in "iuf":
        for each in np.intersect1d(subjects[subjects >= len(names)], names)[:1]:
            warn(
                f"The code {each} is beyond the fit's, so it is predicted as a new subject. The "
                f"subject named {each} has the code {np.argmax(names == each)}. Use that code, or "
                "-1 for a new subject.",
                DataWarning,
            )


def _unit_table(fitted: UnitPredictive, level: float, rng: np.random.Generator) -> Array:
    """(column, entry)"""
    points, n = _points(fitted, _PARAMETER_DRAWS_OF_UNITS, rng), len(fitted.slots)
    of_means, of_values = (Tails(n, len(points) * fitted.draws_a_point, level) for _ in range(2))
    total, n_points, least, greatest = np.zeros(n), 0, np.full(n, np.inf), np.full(n, -np.inf)
    for each in fitted.simulated(points, rng):
        of_means.add(each.means)
        of_values.add(each.values)
        total, n_points = total + each.values.mean(axis=1), n_points + 1
        least, greatest = np.minimum(least, each.least), np.maximum(greatest, each.greatest)
    (own_lower, own_upper), (low, high) = of_means.limits(), of_values.limits()
    average = total / n_points
    mean, lower, upper = with_limits(fitted, fitted.mean, level, np.array([least, greatest]))
    # A subject's own mean is uncertain through its class and effects as well.
    is_own = (fitted.family.sizes[fitted.slots] > 0) & ~np.isnan(lower)
    lower = np.where(is_own, np.minimum(own_lower, mean), lower)
    upper = np.where(is_own, np.maximum(own_upper, mean), upper)
    is_discrete = fitted.family.conditional.ties.outcomes[fitted.rows.place].is_discrete
    table = np.array(
        [np.where(np.isnan(mean) & is_discrete, average, mean), lower, upper, low, high]
    )
    if fitted.is_unused.any():
        moved = fitted.mean(_moved(fitted.x, fitted.is_unused))
        table[:, ~np.isclose(moved, mean, rtol=1e-6, atol=0)] = np.nan
    return table


def _points(fitted: Uncertain, count: int, rng: np.random.Generator) -> Array:
    """Draws of the parameters. Pairs of opposite ones have exactly the estimate as their mean."""
    normal = rng.standard_normal((count // 2, len(fitted.x)))
    return np.asarray(fitted.x + np.vstack([normal, -normal]) @ fitted.root.T)


def with_limits(
    fitted: Uncertain, mean_at: Callable[[Array], Array], level: float, new: Array | None = None
) -> list[Array]:
    """A mean and its limits, as `summary` would give them for a Deterministic."""
    x, mean = fitted.x, mean_at(fitted.x)
    steps = _STEP * fitted.root.T
    slopes = [(mean_at(x + step) - mean_at(x - step)) / (2 * _STEP) for step in steps]
    # With clusters, a mean may rest on as few of them as any one parameter does.
    labels = read_group(fitted.result, "fit")["quantity"].values.tolist()
    half_width = stdtrit(
        np.nanmin(freedom_of(fitted.result, labels)), (1 + level) / 2
    ) * np.linalg.norm(slopes, axis=0)
    is_known = np.isclose(mean_at(_moved(x, fitted.is_unknown)), mean, rtol=1e-6, atol=0)
    half_width = np.where(is_known, half_width, np.nan)
    if fitted.has_exact_mean:
        bounds = value_range(mean_at, x)
    else:
        # A quadrature holds only near the estimate, so any `new` values stand in for the support.
        low, high = (mean, mean) if new is None else (new.min(axis=0), new.max(axis=0))
        bounds = np.where(low < mean, low, -np.inf), np.where(high > mean, high, np.inf)
    return [mean, shifted(mean, -half_width, *bounds), shifted(mean, half_width, *bounds)]


def _moved(x: Array, coordinates: Array) -> Array:
    return np.asarray(x + coordinates * np.random.default_rng(0).uniform(0.5, 1, len(x)))


def _new_values(fitted: Predictive, x: Array, rows: Array, rng: np.random.Generator) -> Array:
    ends = fitted.weights(x, rows).cumsum(axis=1)[:, :-1]
    component = (rng.random((len(rows), 1)) > ends).sum(axis=1)
    return fitted.draws(x, rows, rng)[np.arange(len(rows)), component]


def _depends_on(fitted: Predictive, rows: Array, values: Array, coordinates: Array) -> Array:
    """A mask of the rows whose distribution changes with the masked coordinates."""
    here, there = (
        np.logaddexp.reduce(fitted.log_joint(x, rows, values[:, None]), axis=1)
        for x in (fitted.x, _moved(fitted.x, coordinates))
    )
    return ~np.isclose(here, there, rtol=0, atol=1e-6)
