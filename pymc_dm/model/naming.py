"""Dimensions, coordinates and labels for the model's variables."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_dm.arrays import Array


def element_labels(name: str, axes: Iterable[Iterable[Any]], separator: str = ", ") -> list[str]:
    """A label for each element of a variable, as `az.summary` writes it."""
    return [
        f"{name}[{separator.join(map(str, index))}]" if index else name for index in product(*axes)
    ]


class Naming:
    """A model's `dims` and `coords`, with ArviZ's defaults where it has none."""

    def __init__(
        self,
        dims: Mapping[str, Sequence[str | None]],
        coords: Mapping[str, Sequence[Any] | None],
        value_variables: Sequence[tuple[str, str, tuple[int, ...]]],
    ) -> None:
        """`value_variables` has, for each, its name, its free variable's name and its shape."""
        self._dims, self._coords, self._value_variables = dims, coords, value_variables

    def axes(self, name: str, shape: Sequence[int]) -> dict[str, Array | range]:
        """Each axis's dimension and coordinates. Labels for another length are not used."""
        dims = list(self._dims.get(name, ()))
        dims = dims if len(dims) == len(shape) else [None] * len(shape)
        axes: dict[str, Array | range] = {}
        for axis, (dim, length) in enumerate(zip(dims, shape, strict=True)):
            labels = None if dim is None else self._coords.get(dim)
            fits = labels is not None and len(labels) == length
            key = f"{name}_dim_{axis}" if dim is None or dim in axes else dim
            axes[key] = as_coordinates(labels) if fits else range(length)
        return axes

    def updated(self, dims: Mapping[str, Any] | None, coords: Mapping[str, Any] | None) -> "Naming":
        """The same, with these in place of the model's own."""
        dims, coords = {**self._dims, **(dims or {})}, {**self._coords, **(coords or {})}
        return Naming(dims, coords, self._value_variables)

    def with_entries(self, name: str, labels: Any) -> "Naming":
        """The same, with any labels on the second axis of a variable."""
        if labels is None:
            return self
        rows, entries = self._dims.get(name) or (None, None)
        entries = entries or f"{name}_dim_1"
        return self.updated({name: (rows, entries)}, {entries: labels})

    def of_rows(self, names: Iterable[str]) -> "Naming":
        """The same, with only the first dim of these variables."""
        return self.updated({name: self._dims.get(name, ())[:1] for name in names}, None)

    def labels(self, name: str, shape: Sequence[int]) -> list[str]:
        """The summary's label for each element of a variable."""
        return element_labels(name, self.axes(name, shape).values())

    def lengths_of_text_dims(self) -> dict[str, int]:
        """The length of each dim whose labels are not stored as they were given."""
        given = {dim: labels for dim, labels in self._coords.items() if labels is not None}
        return {
            dim: len(labels)
            for dim, labels in given.items()
            if not all(isinstance(each, str) for each in labels)
            and as_coordinates(labels).dtype.kind in "UM"
        }

    def coordinate_labels(self) -> list[str]:
        """A label for each coordinate of the unconstrained vector."""
        return [
            label
            for name, variable, shape in self._value_variables
            for label in element_labels(name, self.axes(variable, shape).values(), ",")
        ]


def as_coordinates(labels: Any) -> Array:
    index = pd.Index(list(labels), tupleize_cols=False)
    # Anything but numbers and times is stored as text, which netCDF can hold.
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
    if plain and index.dtype.kind in "mM":
        # The unit in which times are read back.
        index = index.as_unit("ns")
    return index.to_numpy() if plain else np.array([str(label) for label in index])
