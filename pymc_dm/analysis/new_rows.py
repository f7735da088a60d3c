"""Gives the values in a later call the covariates that a fit by rows needs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dm.analysis.restore import Restored
from pymc_dm.arrays import Array
from pymc_dm.data.read import read_sample_of, split_by_name
from pymc_dm.data.sample import check_sample
from pymc_dm.errors import InvalidDataError, listing
from pymc_dm.model.observations import as_if_set
from pymc_dm.results.container import Result
from pymc_dm.results.read import group_index


class NewRows(NamedTuple):
    """Checked values of one observed variable."""

    # The variable's place among the model's.
    variable: int
    values: Array
    # A row for each value; None if the model has none, or if the user has not said which.
    covariates: Array | None


def new_rows(
    restored: Restored, result: Result, values: Any, group: object, *, is_paired: bool = False
) -> NewRows:
    """Read a dict or frame of values and covariates, a group's values, or plain values.

    If `is_paired`, plain values go with the model's current covariates.
    """
    mixtures = restored.compiled.mixtures
    names = [str(each.observed.name) for each in mixtures]
    if group is not None and group not in names:
        own = restored.data.tables[group_index(result, group)]
        checked = check_sample(own.label, values, None, mixtures[own.variable].kind).values
        return NewRows(
            own.variable, checked, np.tile(own.inputs[0], (len(checked), 1)) if own.inputs else None
        )
    variable = 0 if group is None else names.index(str(group))
    is_named = isinstance(values, Mapping | pd.DataFrame)
    if group is None and len(mixtures) > 1:
        given = [place for place, name in enumerate(names) if is_named and name in values]
        if len(given) != 1:
            raise ValueError(
                f"The model observes {listing(map(repr, names))}. Pass the values of one of them, "
                "in a dict by name or with its name as `group`."
            )
        (variable,) = given
    mixture = mixtures[variable]
    (outcome,), covariates = split_by_name("values", values, [mixture])
    if outcome is None:
        raise InvalidDataError(
            f"values must hold the observations, under the key {mixture.name!r}."
        )
    if covariates or is_paired:
        # A single number, such as a scale, is no covariate, and stays as the fit had it.
        constants = {name: each for name, each in restored.data.given.items() if not each.ndim}
        with as_if_set(mixture.parameters.model, constants):
            sample = read_sample_of(mixture, outcome, None, covariates)
    else:
        sample = check_sample(mixture.name, outcome, None, mixture.kind)
    return NewRows(variable, sample.values, sample.covariates)
