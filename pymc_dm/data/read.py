"""Takes each observed variable's data from the user or from the model, with their groups."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import is_dask, is_dask_frame
from pymc_dm.data.design import NO_DESIGN_OUT_OF_CORE, row_clusters, row_weights, with_design
from pymc_dm.data.given import (
    as_data,
    check_indexes,
    has_fixed_rows,
    warn_of_ignored_columns,
    with_outcomes,
)
from pymc_dm.data.groups import Data, gather
from pymc_dm.data.labels import in_order, model_labels, with_labels
from pymc_dm.data.sample import Sample, check_sample, is_out_of_core, warn_of_dropped
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.bambi import is_built_by_bambi
from pymc_dm.model.covariates import Covariates
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import as_if_set, current_value, data_source, settable_data
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.substitution import SHAPE_ERRORS


def read_data(
    model: Model,
    mixtures: Sequence[Mixture],
    data: Any,
    frequencies: Any,
    density: Any,
    *,
    priors: bool = False,
    weights: Any = None,
    clusters: Any = None,
) -> Data:
    """Check the given data, or else the model's current observed values, and tabulate them."""
    outcomes, given = split_by_name("data", data, mixtures, settable_data(model))
    all_counts, _ = split_by_name("frequencies", frequencies, mixtures, {})
    given = with_outcomes(model, mixtures, outcomes, given, priors=priors)
    samples = []
    with as_if_set(mixtures[0].parameters.model, given):
        if given:
            _check_shapes(mixtures[0].parameters, given)
        for mixture, outcome, counts in zip(mixtures, outcomes, all_counts, strict=True):
            design = {"weights": weights, "clusters": clusters}
            design = {what: _own_entry(what, each, mixture) for what, each in design.items()}
            check_indexes({mixture.name: outcome, "frequencies": counts, **design})
            outcome = in_order(outcome, model_labels(model, mixture)[1])
            values = own_values(model, mixture) if outcome is None else _as_rows(outcome, mixture)
            sample = with_labels(
                read_sample_of(mixture, values, counts, {}), outcome, model, mixture
            )
            if weights is not None or clusters is not None:
                sample = _with_rows_design(model, sample, mixture, values, design)
            samples.append(sample)
        if given:
            _check_potentials(mixtures[0].parameters, given)
    return gather(mixtures, with_design(samples), density, given)


def _own_entry(what: str, given: Any, mixture: Mixture) -> Any:
    """One variable's weights or clusters. An array serves every observed variable."""
    if not isinstance(given, Mapping):
        return given
    name = mixture.name.removesuffix("_observed") if mixture.n_imputed else mixture.name
    if given.get(name) is None:
        raise InvalidDataError(f"{what} is a dict, so it needs an array under the key {name!r}.")
    return given[name]


def _with_rows_design(
    model: Model, sample: Sample, mixture: Mixture, values: Any, design: dict
) -> Sample:
    """The sample with the weights and clusters of its rows, less those of the missing ones."""
    if is_out_of_core(values):
        raise InvalidDataError(NO_DESIGN_OUT_OF_CORE)
    n_rows, places = np.size(values) // (mixture.kind.dimension or 1), sample.places
    seen = _seen_rows(model, mixture) if mixture.n_imputed else None
    for what, read in (("weights", row_weights), ("clusters", row_clusters)):
        if design[what] is not None:
            given = _as_rows(design[what], mixture)
            if seen is not None and np.size(given) == len(seen) and n_rows == seen.sum():
                # PyMC has already taken the missing values out of the model's own observations.
                given = read(given, mixture.name, len(seen), np.flatnonzero(seen))
            sample = replace(sample, **{what: read(given, mixture.name, n_rows, places)})
    return sample


def _seen_rows(model: Model, mixture: Mixture) -> Array:
    """A mask of the model's own observations that are not missing."""
    name = mixture.name.removesuffix("_observed")
    seen, unseen = (model[f"{name}_{each}"] for each in ("observed", "unobserved"))
    marks = {seen: pt.ones_like(seen), unseen: pt.zeros_like(unseen)}
    return np.asarray(current_value(graph_replace(model[name], marks)).ravel() > 0)


def _as_rows(values: Any, mixture: Mixture) -> Any:
    """An array of numbers may come in the shape that the model observes it in."""
    is_grid = isinstance(values, np.ndarray) and values.ndim == mixture.observed.ndim > 1
    return values.reshape(-1) if is_grid and mixture.kind.dimension is None else values


def _check_shapes(parameters: Parameters, given: Mapping[str, Array]) -> None:
    try:
        parameters.check_shapes()
    except SHAPE_ERRORS as error:
        raise InvalidDataError(
            f"The values for {listing(map(repr, given))} change the shape of a free variable. Set "
            "them with pm.set_data, and then call dm.fit or make a new DMFit."
        ) from error


def _check_potentials(parameters: Parameters, given: Mapping[str, Array]) -> None:
    try:
        if parameters.model.potentials:
            parameters.log_priors(parameters.initial_vector())
    except SHAPE_ERRORS as error:
        raise InvalidDataError(
            f"A Potential does not fit the shape of the values for {listing(map(repr, given))}. "
            "Pass each pm.Data that it uses, or build the model on these data."
        ) from error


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
    try:
        matrix = _matrix(covariates, given, length)
    except (InvalidDataError, UnsupportedModelError):
        raise
    except SHAPE_ERRORS as error:
        raise InvalidDataError(
            f"The model of {name!r} is tied to the length of its own data, so it cannot take "
            f"these covariates{covariates.named}. Build the model on these data."
        ) from error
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


def _matrix(covariates: Covariates, given: Mapping[str, Array], length: int) -> Array:
    """The covariates of `length` rows. The model's missing outcomes mask only its own rows."""
    observed = covariates._observed
    if observed.seen is None:
        return covariates.matrix(given)
    if length == observed.seen.sum():
        with suppress(IndexError):
            return covariates.matrix(given)
    unmasked = copy(covariates)
    unmasked._observed = observed._replace(seen=None)
    return unmasked.matrix(given)


def own_values(model: Model, mixture: Mixture) -> Any:
    """The model's current observed values, one observation a row."""
    warn_of_dropped(mixture.name.removesuffix("_observed"), mixture.n_imputed)
    values = current_value(data_source(model, model.named_vars[mixture.observed.name]))
    return values.reshape(-1) if mixture.kind.dimension is None else values


def split_by_name(
    what: str,
    given: Any,
    mixtures: Sequence[Mixture],
    settable: Mapping[str, TensorVariable] | None = None,
) -> tuple[list[Any], dict[str, Array]]:
    """An argument's entry for each observed variable, or None, and for each `settable` pm.Data.

    By default those are the covariates.
    """
    if given is None:
        return [None] * len(mixtures), {}
    names = [m.name.removesuffix("_observed") if m.n_imputed else m.name for m in mixtures]
    sources = [data_source(m.parameters.model, m.observed) for m in mixtures]
    by_variable = [m.covariates.data if m.covariates else {} for m in mixtures]
    covariates = {name: each for own in by_variable for name, each in own.items()}
    settable = covariates if settable is None else settable
    is_frame = isinstance(given, pd.DataFrame) or is_dask_frame(given)
    if is_frame:
        # A column is no value for a constant that happens to have its name.
        lengths = {current_value(each).shape[:1] for each in sources}
        settable = {
            name: each
            for name, each in settable.items()
            if current_value(each).shape[:1] in lengths
            or (each.ndim and (name in covariates or each in ancestors(sources)))
        }
    # The observations may go by the name of the pm.Data that holds them.
    aliases = [each.name for each in sources]
    known = {*names, *settable, *filter(None, aliases)}
    is_named = isinstance(given, Mapping) or (is_frame and not known.isdisjoint(given.columns))
    keys = list(given.columns if is_frame else given if is_named else ())
    has_others = len(keys) > (mixtures[0].kind.dimension or 1)
    if has_others and mixtures[0].covariates and is_built_by_bambi(mixtures[0].parameters.model):
        raise InvalidDataError(
            f"A Bambi model keeps its own covariates, so {what} can give only the outcome of each "
            "of its rows, as an array. For other rows, make a bambi.Model of them."
        )
    if len(mixtures) == 1 and (not is_named or (is_frame and mixtures[0].kind.dimension)):
        return [given], {}
    needed = [name for name in covariates if name in settable]
    others = [name for name in settable if name not in (*needed, *aliases)]
    takes = f"The model observes {listing(map(repr, names))}"
    takes += f", with the covariates {listing(map(repr, needed))}" if needed else ""
    takes += f", and holds the pm.Data {listing(map(repr, others))}" if others else ""
    if not is_frame and not isinstance(given, Mapping):
        raise InvalidDataError(
            f"{takes}, so {what} must be a dict with those keys; got {type(given).__name__}."
        )
    own_keys = [
        next((key for key in pair if key in keys), None)
        for pair in zip(names, aliases, strict=True)
    ]
    # What each variable's observations are computed from, as in `observed=z[1:]`.
    inputs = [[n for n, e in settable.items() if e in ancestors([each])] for each in sources]
    for key, name, own in zip(own_keys, names, inputs, strict=True):
        needed += [] if key else own or [name]
    # The key of each name's values.
    key_of = {a: key for a, key in zip(aliases, own_keys, strict=True) if a and key}
    key_of |= {key: key for key in keys}
    # A frame's other columns are harmless, unless one may be a misspelling of what is needed.
    is_whole = is_frame and all(each in key_of for each in needed)
    if (unknown := [key for key in keys if key not in known]) and not is_whole:
        raise InvalidDataError(f"{what} has the unknown key {unknown[0]!r}. {takes}.")
    for mixture, key, source in zip(mixtures, own_keys, sources, strict=True):
        if unknown and key and mixture.covariates:
            old = current_value(source).ravel()
            # The mask of the values that PyMC imputes is a plain array too.
            is_fixed = not mixture.n_imputed and has_fixed_rows(mixture.observed, len(old))
            if is_fixed or not mixture.covariates.data:
                warn_of_ignored_columns(key, given[key], old, unknown)
    if not is_dask(given) and not len(given):
        raise InvalidDataError(f"{what} is empty. Pass an array for {listing(map(repr, names))}.")
    if not is_frame:
        for key, held, more in zip(own_keys, by_variable, inputs, strict=True):
            paired = [key_of[each] for each in (key, *held, *more) if each in key_of]
            check_indexes({each: given[each] for each in paired})
    # An outcome is checked as one, and only then by the rules of its pm.Data.
    values = {
        name: as_data(given[name], each)
        for name, each in settable.items()
        if name in keys and (name not in own_keys or name in covariates)
    }
    return [None if key is None else given[key] for key in own_keys], values
