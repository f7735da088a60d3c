"""Finds the user's names for the rows of a sample, and for a vector's entries."""

from dataclasses import replace
from typing import Any

import pandas as pd
from pymc import Model

from pymc_dm.data.sample import Sample
from pymc_dm.model.mixture import Mixture


def in_order(values: Any, entries: Any) -> Any:
    """A frame whose columns are a vector's entries by name, put in their order."""
    if not isinstance(values, pd.DataFrame) or entries is None:
        return values
    own, wanted = (pd.Index(list(map(str, each))) for each in (values.columns, entries))
    is_named = own.is_unique and wanted.isin(own).all()
    return values.iloc[:, own.get_indexer(wanted)] if is_named else values


def model_labels(model: Model, mixture: Mixture) -> tuple[Any, Any]:
    """The coords of the observed variable's rows and of its entries, or None for either."""
    dims = model.named_vars_to_dims.get(mixture.observed.name, ())
    coords = [model.coords.get(dim) for dim in (dims[::-1] if mixture.kind.is_transposed else dims)]
    rows = coords[0] if len(coords) == 1 + bool(mixture.kind.dimension) else None
    entries = coords[1] if len(coords) == 2 and mixture.kind.dimension else None
    return getattr(model, "frame_index", rows), entries


def with_labels(sample: Sample, given: Any, model: Model, mixture: Mixture) -> Sample:
    """Add the labels of the `given` observations, or else of the model's own."""
    rows, entries = model_labels(model, mixture)
    if isinstance(given, pd.DataFrame) and mixture.kind.dimension and entries is None:
        is_named = given.columns.is_unique and len(given.columns) == mixture.kind.dimension
        sample = replace(sample, entries=given.columns if is_named else None)
    if given is not None:
        rows = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
    if rows is None or (mixture.kind.is_transposed and given is not None):
        return sample
    labels = rows if isinstance(rows, pd.Index) else pd.Index(list(rows), tupleize_cols=False)
    if labels.equals(pd.RangeIndex(len(labels))):
        return sample
    if sample.places is not None and sample.places[-1] < len(labels):
        labels = labels[sample.places]
    return replace(sample, labels=labels) if len(labels) == len(sample.values) else sample
