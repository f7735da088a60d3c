"""Takes each observed variable's data from the user or from the model, with their groups."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import is_dask, is_dask_frame
from pymc_dm.data.groups import Data, gather
from pymc_dm.data.sample import Sample, check_sample, is_out_of_core, warn_of_dropped
from pymc_dm.errors import InvalidDataError, listing
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import current_value, data_source


def read_data(
    model: Model, mixtures: Sequence[Mixture], data: Any, frequencies: Any, density: Any
) -> Data:
    """Check the given data, or else the model's current observed values, and tabulate them."""
    outcomes, given = split_by_name("data", data, mixtures)
    all_counts, _ = split_by_name("frequencies", frequencies, mixtures, with_covariates=False)
    samples = [
        read_sample_of(
            mixture, own_values(model, mixture) if values is None else values, counts, given
        )
        for mixture, values, counts in zip(mixtures, outcomes, all_counts, strict=True)
    ]
    return gather(mixtures, samples, density, given)


def read_sample_of(
    mixture: Mixture, values: Any, frequencies: Any, given: Mapping[str, Array]
) -> Sample:
    """One variable's observations, checked, with the `given` or the model's covariates."""
    name, covariates = mixture.name, mixture.covariates
    if mixture.kind.is_transposed and np.shape(values)[:1] == (mixture.kind.dimension,):
        values = np.transpose(values)
    sample = check_sample(name, values, frequencies, mixture.kind)
    length = len(sample.values)
    if (
        mixture.is_circular
        and ((sample.values > np.pi + 1e-6) & (sample.values <= 2 * np.pi)).mean() > 0.02
    ):
        raise InvalidDataError(
            f"{name!r} has angles above pi, where pm.VonMises has no density. Wrap them: "
            "(angles + np.pi) % (2 * np.pi) - np.pi."
        )
    if not is_out_of_core(values) and np.size(values) > sample.values.size:
        missing = pd.isna(np.asarray(values))
        missing = missing | np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else missing
        missing = missing.reshape(-1, mixture.kind.dimension or 1).any(axis=1)
        sample, length = replace(sample, places=np.flatnonzero(~missing)), len(missing)
    if covariates is None:
        return sample
    matrix = covariates.matrix(given)
    if (matrix == matrix[0]).all():
        return replace(sample, covariates=np.repeat(matrix[:1], len(sample.values), axis=0))
    if is_out_of_core(values):
        raise InvalidDataError(
            f"The data for {name!r} cannot be paired with covariates that are in memory. Give "
            "dm.fit a Dask DataFrame of both. Other calls need the rows in memory."
        )
    if length != len(matrix):
        raise InvalidDataError(
            f"There are {length} observations of {name!r} for {len(matrix)} rows of covariates"
            f"{covariates.named}. Keep the covariates and any group labels in pm.Data, and pass "
            "them with the observations in a dict, or change both by pm.set_data."
        )
    return replace(sample, covariates=matrix if sample.places is None else matrix[sample.places])


def own_values(model: Model, mixture: Mixture) -> Any:
    """The model's current observed values, one observation a row."""
    warn_of_dropped(mixture.name.removesuffix("_observed"), mixture.n_imputed)
    values = current_value(data_source(model, model.named_vars[mixture.observed.name]))
    return values.reshape(-1) if mixture.kind.dimension is None else values


def split_by_name(
    what: str, given: Any, mixtures: Sequence[Mixture], *, with_covariates: bool = True
) -> tuple[list[Any], dict[str, Array]]:
    """An argument's entry for each observed variable, or None, and for any pm.Data covariates."""
    if given is None:
        return [None] * len(mixtures), {}
    names = [m.name.removesuffix("_observed") if m.n_imputed else m.name for m in mixtures]
    shared = {
        name: each
        for mixture in mixtures
        if with_covariates and mixture.covariates is not None
        for name, each in mixture.covariates.data.items()
    }
    # The observations may go by the name of the pm.Data that holds them.
    aliases = [data_source(m.parameters.model, m.observed).name for m in mixtures]
    known = {*names, *shared, *filter(None, aliases)}
    is_frame = isinstance(given, pd.DataFrame) or is_dask_frame(given)
    is_named = isinstance(given, Mapping) or (is_frame and not known.isdisjoint(given.columns))
    if len(mixtures) == 1 and (not is_named or (is_frame and mixtures[0].kind.dimension)):
        return [given], {}
    takes = f"The model observes {listing(map(repr, names))}"
    takes += f", with the covariates {listing(map(repr, shared))}" if shared else ""
    if not is_frame and not isinstance(given, Mapping):
        raise InvalidDataError(
            f"{takes}, so {what} must be a dict with those keys; got {type(given).__name__}."
        )
    keys = list(given.columns if is_frame else given)
    outcomes = [
        next((given[key] for key in (name, alias) if key in keys), None)
        for name, alias in zip(names, aliases, strict=True)
    ]
    # A frame's other columns are harmless, unless one may be a misspelling of what is needed.
    is_whole = is_frame and all(e is not None for e in outcomes) and all(e in keys for e in shared)
    if (unknown := [key for key in keys if key not in known]) and not is_whole:
        raise InvalidDataError(f"{what} has the unknown key {unknown[0]!r}. {takes}.")
    if not is_dask(given) and not len(given):
        raise InvalidDataError(f"{what} is empty. Pass an array for {listing(map(repr, names))}.")
    return outcomes, {
        name: _as_covariate(name, given[name], each)
        for name, each in shared.items()
        if name in keys
    }


def _as_covariate(name: str, given: Any, variable: TensorVariable) -> Array:
    """A copy of the values for a pm.Data, in its type."""
    if is_dask(given):
        raise InvalidDataError(
            f"The covariate {name!r} is on Dask, which only dm.fit and DMFit.fit can take. Pass a "
            "sample of the rows in memory."
        )
    try:
        values: Array = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InvalidDataError(f"The covariate {name!r} must be numbers: {error}") from error
    if values.ndim != variable.ndim:
        raise InvalidDataError(
            f"The covariate {name!r} must have {variable.ndim} axis(es), as its pm.Data has; got "
            f"shape {values.shape}."
        )
    if not variable.dtype.startswith("float") and (odd := values != np.round(values)).any():
        raise InvalidDataError(
            f"The pm.Data {name!r} holds whole numbers, but position {odd.argmax()} of the values "
            "given for it is not one. Correct it, or build the model on floats."
        )
    return np.asarray(values, dtype=variable.dtype)
