"""Takes each observed variable's data from the user or from the model, with their groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model

from pymc_dm.data.groups import Data, gather
from pymc_dm.data.sample import Sample, check_sample, is_out_of_core
from pymc_dm.errors import DataWarning, InvalidDataError, listing, warn
from pymc_dm.model.covariates import Grouping
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import current_value, data_source


def read_data(
    model: Model, mixtures: Sequence[Mixture], data: Any, frequencies: Any, density: Any
) -> Data:
    """Check the given data, or else the model's current observed values, and tabulate them."""
    given = zip(
        mixtures,
        _by_variable("data", data, mixtures),
        _by_variable("frequencies", frequencies, mixtures),
        strict=True,
    )
    samples, groupings = [], []
    for mixture, values, counts in given:
        values = own_values(model, mixture) if values is None else values
        samples.append(check_sample(mixture.name, values, counts, mixture.kind))
        groupings.append(_grouping(mixture, values, samples[-1]))
    return gather([each.name for each in mixtures], samples, groupings, density)


def own_values(model: Model, mixture: Mixture) -> Any:
    """The model's current observed values, one observation a row."""
    if mixture.n_imputed:
        name = mixture.name.removesuffix("_observed")
        warn(f"Dropped {mixture.n_imputed} missing value(s) of {name!r}.", DataWarning)
    values = current_value(data_source(model, model.named_vars[mixture.observed.name]))
    return values.reshape(-1) if mixture.kind.dimension is None else values


def _by_variable(what: str, given: Any, mixtures: Sequence[Mixture]) -> list[Any]:
    """An argument's entry for each observed variable, or None."""
    if given is None:
        return [None] * len(mixtures)
    if len(mixtures) == 1:
        return [given]
    names = [m.name.removesuffix("_observed") if m.n_imputed else m.name for m in mixtures]
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InvalidDataError(
            f"The model observes {listing(map(repr, names))}, so {what} must be a dict with those "
            f"keys; got {type(given).__name__}."
        )
    if unknown := [key for key in given if key not in names]:
        raise InvalidDataError(
            f"{what} has the unknown key {unknown[0]!r}. The model observes "
            f"{listing(map(repr, names))}."
        )
    if not len(given):
        raise InvalidDataError(f"{what} is empty. Pass an array for {listing(map(repr, names))}.")
    return [given.get(name) for name in names]


def _grouping(mixture: Mixture, values: Any, sample: Sample) -> Grouping | None:
    """The group of each row of `sample`, which is `values` without the missing ones."""
    if mixture.covariates is None:
        return None
    rows, group_of = mixture.covariates.grouping()
    if len(rows) == 1:
        return Grouping(rows, np.zeros(len(sample.values), dtype=int))
    if is_out_of_core(values):
        raise InvalidDataError(
            f"The data for {mixture.name!r} must be held in memory to be paired with their group "
            "labels. Count the distinct pairs first, and pass those counts as `frequencies`."
        )
    missing = pd.isna(np.asarray(values))
    missing = missing | np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else missing
    missing = missing.reshape(-1, mixture.kind.dimension or 1).any(axis=1)
    if len(missing) != len(group_of):
        raise InvalidDataError(
            f"There are {len(missing)} observations of {mixture.name!r} for the model's "
            f"{len(group_of)} group labels. Keep the labels in a pm.Data, and change them with "
            "the observations by pm.set_data."
        )
    return Grouping(rows, group_of[~missing])
