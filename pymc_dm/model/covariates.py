"""Finds the data that give each observation its parameters, and the groups that they make."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType, TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.bounds import bounds_in
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.scope import Observed
from pymc_dm.model.substitution import SHAPE_ERRORS, substituted

# The bias of a robust fit to a small table does not shrink as more such tables are added.
SMALLEST_GROUP = 20
MOST_GROUPS = 1000


class Grouping(NamedTuple):
    """The distinct rows of the covariates, and which of them each observation has."""

    rows: Array
    group_of: Array


class Covariates:
    """The arrays with an entry for each observation, on which a distribution depends.

    Observations with equal entries share a distribution. `graphs` are cut down to one
    observation, whose entries they take from the vector `row`.
    """

    def __init__(
        self,
        observed: Observed,
        axes: dict[TensorVariable, int],
        graphs: Sequence[TensorVariable],
        parameters: Parameters,
    ) -> None:
        self._observed, self._axes, self._parameters = observed, axes, parameters
        self._values = interpret([], list(axes))
        self._in_bounds = set(ancestors(bounds_in(graphs, parameters.variables)))
        grouping = self._grouped()
        # Shared while the model is read, so that its graphs can be tried with no further input.
        self._row = pytensor.shared(grouping.rows[0], "row", shape=grouping.rows.shape[1:])
        self.row = self._row.type()

        inner = list(_distribution_inputs(graphs, parameters))
        copies = substituted([*graphs, *inner], self._entries(), parameters.variables)
        self.graphs = copies[: len(graphs)]
        whole, cut = map(parameters.in_terms_of_vector, (inner, copies[len(graphs) :]))
        self._as_written = interpret([parameters.vector], whole)
        self._as_read = interpret([parameters.vector, self.row], self.freed(cut))
        self._check_reading(grouping)

    @classmethod
    def find(
        cls, observed: Observed, graphs: Sequence[TensorVariable], parameters: Parameters
    ) -> "Covariates | None":
        """The covariates of a variable's weights and components, or None if they have none."""
        sources, n = _largest_data_graphs(graphs, parameters), observed.n_rows
        try:
            shapes = [value.shape for value in interpret([], sources)()]
            axes = {each: s.index(n) for each, s in zip(sources, shapes, strict=True) if n in s}
            return cls(observed, axes, graphs, parameters) if axes and n > 1 else None
        except (InvalidDataError, UnsupportedModelError):
            raise
        except SHAPE_ERRORS:
            return None

    def freed(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Graphs that were made from `graphs`, with `row` as an input."""
        return list(graph_replace(list(graphs), {self._row: self.row}, strict=False))

    def grouping(self) -> Grouping:
        """The groups that the model's current data make."""
        grouping = self._grouped()
        self._check_reading(grouping)
        return grouping

    def _entries(self) -> dict[TensorVariable, TensorVariable]:
        entries, start = {}, 0
        for (source, axis), value in zip(self._axes.items(), self._values(), strict=True):
            shape = (*value.shape[:axis], 1, *value.shape[axis + 1 :])
            part = self._row[start : start + math.prod(shape)].astype(source.dtype)
            entries[source] = pt.specify_shape(part.reshape(shape), shape)
            start += math.prod(shape)
        return entries

    def _grouped(self) -> Grouping:
        name, seen = self._observed.name, self._observed.seen
        blocks = [
            np.moveaxis(value, axis, 0).reshape(value.shape[axis], -1)
            for value, axis in zip(self._values(), self._axes.values(), strict=True)
        ]
        if len({len(each) for each in blocks}) > 1 or not len(blocks[0]):
            raise InvalidDataError(
                f"The group labels of {name!r}{self._named} are empty or differ in length. Give "
                "each of them one entry for each observation."
            )
        table = np.hstack(blocks, dtype=float)[slice(None) if seen is None else seen]
        is_bound = np.repeat(
            [s in self._in_bounds for s in self._axes], [b.shape[1] for b in blocks]
        )
        if not (is_finite := (np.isfinite(table) | np.isinf(table) & is_bound).all(axis=1)).all():
            raise InvalidDataError(
                f"The group labels of {name!r}{self._named} must be finite, but position "
                f"{is_finite.argmin()} is not. Correct or remove that observation."
            )
        frame = pd.DataFrame(table, copy=False)
        group_of = frame.groupby(list(frame.columns)).ngroup().to_numpy()
        sizes = np.bincount(group_of)
        # The sizes are checked with the data, since a row of a frequency table counts for many.
        if len(sizes) > MOST_GROUPS or (len(sizes) > 1 and np.median(sizes) < 3):
            raise UnsupportedModelError(
                f"The parameters of {name!r} vary between observations{self._named}, which makes "
                f"{len(sizes):,} groups. The limit is {MOST_GROUPS:,}, and none may be too small "
                f"for a table of its own ({SMALLEST_GROUP} observations). Merge or drop small "
                "groups, and bin a continuous covariate or an exposure into a few levels."
            )
        rows = np.empty((len(sizes), table.shape[1]))
        rows[group_of] = table
        return Grouping(rows, group_of)

    def _check_reading(self, grouping: Grouping) -> None:
        """Refuse unless one row alone gives the parameters that the model gives it among all."""
        name, seen, start = (
            self._observed.name,
            self._observed.seen,
            self._parameters.initial_vector,
        )
        x = start() + np.random.default_rng(0).uniform(0, 0.3, self._parameters.size)
        try:
            written = self._as_written(x)
        except IndexError as error:
            raise InvalidDataError(
                f"A group label of {name!r}{self._named} is beyond the end of the parameter "
                "that it indexes. Labels count from 0."
            ) from error
        by_group = zip(*(self._as_read(x, row) for row in grouping.rows), strict=True)
        for whole, cuts in zip(written, by_group, strict=True):
            read = np.array(cuts)
            if axes := [i for i, size in enumerate(whole.shape) if size != cuts[0].shape[i]]:
                whole = np.moveaxis(whole, axes[0], 0)[slice(None) if seen is None else seen]
                read = np.moveaxis(read, axes[0] + 1, 1)[grouping.group_of, 0]
            is_alike = not axes or whole.shape == read.shape
            if not (is_alike and np.allclose(whole, read, rtol=1e-6, atol=0, equal_nan=True)):
                raise UnsupportedModelError(
                    f"The parameters of one observation of {name!r} depend on the other "
                    f"observations' labels{self._named}, as in a time series. Compute each from "
                    "its own label alone, as `lam[group]` does."
                )

    @property
    def _named(self) -> str:
        names = [repr(each.name) for each in ancestors(self._axes) if each.name and not each.owner]
        return f" ({listing(names)})" if names else ""


def _largest_data_graphs(
    graphs: Sequence[TensorVariable], parameters: Parameters
) -> list[TensorVariable]:
    """The arrays that depend on data alone, and that something random uses directly."""
    random, used = set(parameters.variables), list(graphs)
    for node in toposort(graphs, blockers=parameters.variables):
        if isinstance(node.op, MeasurableOp) or not random.isdisjoint(node.inputs):
            random.update(node.outputs)
            used += node.inputs
    return [
        each
        for each in dict.fromkeys(used)
        if each not in random and isinstance(each.type, TensorType) and each.ndim
    ]


def _distribution_inputs(
    graphs: Sequence[TensorVariable], parameters: Parameters
) -> Iterator[TensorVariable]:
    """The weights, and the real parameters of every distribution."""
    for each in graphs:
        is_drawn = each.owner and isinstance(each.owner.op, MeasurableOp)
        if is_drawn and each not in parameters.variables:
            yield from _distribution_inputs(each.owner.inputs, parameters)
        elif isinstance(each.type, TensorType) and each.dtype.startswith("float"):
            yield each
