"""The observations that a plot shows one by one."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_dm.analysis.plots.plane import MOST_POINTS
from pymc_dm.analysis.plots.shown import Observed
from pymc_dm.analysis.predictive import Predictive
from pymc_dm.arrays import Array
from pymc_dm.density.lookup import positions
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.errors import listing
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import (
    group_index,
    has_groups,
    is_by_rows,
    read_sample,
    rows_of,
    saved_members,
    saved_rows,
    saved_samples,
    views,
)


class Rows(NamedTuple):
    """One observed variable's rows, or one group's."""

    name: str
    variable: int
    cells: xr.Dataset
    values: Array
    covariates: Array | None

    @classmethod
    def of(cls, idata: Result, group: object) -> "Rows":
        by_variable = saved_rows(idata)
        name, is_chosen = chosen_rows(idata, group)
        names, (sample, cells) = list(by_variable), by_variable[name]
        rows = (cells["observed"].values > 0) & is_chosen
        covariates = None if sample.covariates is None else sample.covariates[rows]
        return cls(name, names.index(name), cells.isel(cell=rows), sample.values[rows], covariates)

    @property
    def is_outlier(self) -> Array:
        return np.asarray(self.cells["weight"].values < IGNORED_BELOW)

    def one_by_one(self) -> Observed:
        return Observed(self.name, self.values, np.ones(len(self.values), int), self.is_outlier)


class Points(NamedTuple):
    """One observed variable's observations one by one, or a few thousand of them at random."""

    name: str
    # How many rows there are, and which of them these are.
    n_rows: int
    places: Array
    values: Array
    covariates: Array
    is_outlier: Array
    # (point, component): the responsibilities.
    shares: Array

    @classmethod
    def of(cls, idata: Result, group: object, fitted: Predictive | None) -> "Points":
        """Tables need `fitted`, which a fit by rows can do without."""
        name, is_chosen = chosen_rows(idata, group)
        if is_by_rows(idata):
            sample, cells = saved_rows(idata)[name]
            is_outlier = cells["weight"].values < IGNORED_BELOW
        else:
            assert fitted is not None
            assert fitted.restored is not None
            sample = fitted.restored.data.samples[fitted.variable]
            is_outlier = _ignored_in_tables(idata)[rows_of(idata, fitted.variable)]
        n = len(sample.values)
        ends = (is_chosen * (1 if sample.frequencies is None else sample.frequencies)).cumsum()
        picked = np.random.default_rng(0).choice(ends[-1], min(ends[-1], MOST_POINTS), False)
        places = np.searchsorted(ends, np.sort(picked), "right")
        values = sample.values[places]
        covariates = (np.zeros((n, 0)) if sample.covariates is None else sample.covariates)[places]
        if is_by_rows(idata):
            shares = cells["responsibility"].values[places]
        else:
            assert fitted is not None
            shares = softmax(fitted.log_joint(fitted.x, covariates, values[:, None]), axis=1)
        return cls(name, n, places, values, covariates, is_outlier[places], np.nan_to_num(shares))

    def only(self, mask: Array) -> "Points":
        name, n_rows, *by_point = self
        return Points(name, n_rows, *(np.asarray(each)[mask] for each in by_point))


def chosen_rows(idata: Result, group: object) -> tuple[str, Array]:
    """The observed variable that `group` asks for, and a mask of its rows in that group."""
    samples = saved_samples(idata)
    names = list(samples)
    if group in names or (group is None and len(names) == 1):
        name = str(group or names[0])
        return name, np.ones(len(samples[name].values), dtype=bool)
    if not has_groups(idata):
        raise ValueError(f"group must be one of {listing(map(repr, names))}; got {group!r}.")
    place = group_index(idata, group)
    name = str(read_group(idata, "tables")["observed_variable"].values[place])
    return name, saved_members(idata)[names.index(name)] == place


def is_regression(idata: Result, group: object) -> bool:
    """Whether the chosen rows are numbers whose covariates differ."""
    name, is_chosen = chosen_rows(idata, group)
    samples = saved_samples(idata)
    differing = samples[name].covariates
    if has_groups(idata):
        differing = saved_members(idata)[list(samples).index(name)]
    if differing is None or samples[name].values.ndim > 1:
        return False
    return bool((differing[is_chosen] != differing[is_chosen][0]).any())


def _ignored_in_tables(idata: Result) -> Array:
    """A mask of the observations, with the observed variables end to end."""
    found = np.zeros(sum(len(each.values) for each in saved_samples(idata).values()), dtype=bool)
    for view in views(idata):
        data = Observed.of(view.result)
        low = data.values[data.is_outlier]
        found[view.rows] = positions(low, read_sample(view.result).values) >= 0
    return found


def as_table(idata: Result, rows: Rows) -> Observed:
    """Rows that share a distribution, as distinct values."""
    values, first, place = np.unique(rows.values, axis=0, return_index=True, return_inverse=True)
    observed = rows.cells["observed"].values
    whole = saved_rows(idata)[rows.name][0]
    total = len(whole.values) if whole.frequencies is None else whole.frequencies.sum()
    counts = np.round(np.bincount(place.ravel(), observed) * total).astype(np.int64)
    return Observed(rows.name, values, counts, rows.is_outlier[first])
