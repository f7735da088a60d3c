"""Finds the data that give each observation its parameters."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType, TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.bounds import bounds_in
from pymc_dm.model.observations import current_value
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.scope import Observed
from pymc_dm.model.substitution import SHAPE_ERRORS, substituted

# The reading is checked on this many observations, spread over the data.
_CHECKED_ROWS = 32


class Covariates:
    """The arrays with an entry for each observation, on which a distribution depends.

    Side by side they make a matrix with a row for each observation. `graphs` are cut down to one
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
        self._whole = graphs
        # The pm.Data from which they are computed, by name.
        self.data = {
            each.name: each
            for each in ancestors(axes)
            if isinstance(each, SharedVariable) and each in parameters.model.data_vars
        }
        self._values = interpret(list(self.data.values()), list(axes))
        self._shapes = [each.shape for each in self._values(*self._inputs({}))]
        self._in_bounds = set(ancestors(bounds_in(graphs, parameters.variables)))
        matrix = self._matrix({})
        # Shared while the model is read, so that its graphs can be tried with no further input.
        self._row = pytensor.shared(matrix[0], "row", shape=matrix.shape[1:])
        self.row = self._row.type()

        inner = list(_distribution_inputs(graphs, parameters))
        entries = self._entries(self._row[None], 1)
        copies = substituted([*graphs, *inner], entries, parameters.variables)
        self.graphs = copies[: len(graphs)]
        whole, cut = map(parameters.in_terms_of_vector, (inner, copies[len(graphs) :]))
        self._as_written = interpret([parameters.vector, *self.data.values()], whole)
        self._as_read = interpret([parameters.vector, self.row], self.freed(cut))
        self._check_reading(matrix, {})
        # Some rows, on which to try a graph.
        self.examples = matrix[np.linspace(0, len(matrix) - 1, 7).astype(int)]
        # Data that the density uses as they stand, and not only through the matrix.
        self._also_whole = {each.name for each in ancestors(cut)} & set(self.data)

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

    def on_rows(self, matrix: TensorVariable) -> list[TensorVariable]:
        """The weights and components of as many observations as `matrix` has rows."""
        return substituted(self._whole, self._entries(matrix, None), self._parameters.variables)

    def matrix(self, given: Mapping[str, Array]) -> Array:
        """(observation, covariate), with the `given` values in place of the model's own pm.Data."""
        if fixed := sorted(self._also_whole & set(given)):
            raise InvalidDataError(
                f"{self._observed.name!r} uses {fixed[0]!r} as a whole, and not only row by row. "
                "Change it with pm.set_data."
            )
        matrix = self._matrix(given)
        self._check_reading(matrix, given)
        return matrix

    @property
    def named(self) -> str:
        """Their names in brackets, for a message."""
        names = [repr(each.name) for each in ancestors(self._axes) if each.name and not each.owner]
        return f" ({listing(names)})" if names else ""

    def _inputs(self, given: Mapping[str, Array]) -> list[Array]:
        return [given.get(name, current_value(each)) for name, each in self.data.items()]

    def _entries(
        self, matrix: TensorVariable, length: int | None
    ) -> dict[TensorVariable, TensorVariable]:
        """Each array, as cut from the columns of a matrix with `length` rows."""
        entries, start = {}, 0
        for (source, axis), whole in zip(self._axes.items(), self._shapes, strict=True):
            shape = (*whole[:axis], *whole[axis + 1 :])
            part = matrix[:, start : start + math.prod(shape)] if shape else matrix[:, start]
            part = part.reshape((-1, *shape)) if len(shape) > 1 else part
            part = pt.specify_shape(part.astype(source.dtype), (length, *shape))
            entries[source] = pt.moveaxis(part, 0, axis)
            start += math.prod(shape)
        return entries

    def _matrix(self, given: Mapping[str, Array]) -> Array:
        what, seen = f"The covariates of {self._observed.name!r}{self.named}", self._observed.seen
        try:
            values = self._values(*self._inputs(given))
        except SHAPE_ERRORS as error:
            cause = str(error).partition("\n")[0]
            raise InvalidDataError(f"{what} do not fit one another: {cause}") from error
        blocks = []
        for value, axis, shape in zip(values, self._axes.values(), self._shapes, strict=True):
            if not np.array_equal(np.delete(value.shape, axis), np.delete(shape, axis)):
                raise InvalidDataError(
                    f"{what} have shape {value.shape}, and had {shape} when the model was read. "
                    "Only the number of observations may change."
                )
            width = math.prod(shape) // shape[axis]
            blocks.append(np.moveaxis(value, axis, 0).reshape(value.shape[axis], width))
        if len({len(each) for each in blocks}) > 1 or not len(blocks[0]):
            raise InvalidDataError(
                f"{what} are empty or differ in length. Give each of them one entry for each "
                "observation."
            )
        matrix = np.hstack(blocks, dtype=float)[slice(None) if seen is None else seen]
        is_bound = np.repeat(
            [s in self._in_bounds for s in self._axes], [b.shape[1] for b in blocks]
        )
        if not (is_finite := (np.isfinite(matrix) | np.isinf(matrix) & is_bound).all(axis=1)).all():
            raise InvalidDataError(
                f"{what} must be finite, but position {is_finite.argmin()} is not. Correct or "
                "remove that observation."
            )
        return matrix

    def _check_reading(self, matrix: Array, given: Mapping[str, Array]) -> None:
        """Refuse unless one row alone gives the parameters that the model gives it among all."""
        name, seen, parameters = self._observed.name, self._observed.seen, self._parameters
        x = parameters.initial_vector() + np.random.default_rng(0).uniform(0, 0.3, parameters.size)
        try:
            written = self._as_written(x, *self._inputs(given))
        except IndexError as error:
            raise InvalidDataError(
                f"A group label of {name!r}{self.named} is beyond the end of the parameter "
                "that it indexes. Labels count from 0."
            ) from error
        except SHAPE_ERRORS as error:
            if not given:
                raise
            raise InvalidDataError(
                f"The model of {name!r} is tied to the length of its own data, so it cannot take "
                f"these covariates{self.named}. Build the model on these data."
            ) from error
        rows = np.unique(np.linspace(0, len(matrix) - 1, _CHECKED_ROWS).astype(int))
        places = rows if seen is None else np.flatnonzero(seen)[rows]
        by_row = zip(*(self._as_read(x, row) for row in matrix[rows]), strict=True)
        for whole, cuts in zip(written, by_row, strict=True):
            read = np.array(cuts)
            if axes := [i for i, size in enumerate(whole.shape) if size != cuts[0].shape[i]]:
                whole = np.moveaxis(whole, axes[0], 0)[places.clip(max=whole.shape[axes[0]] - 1)]
                read = np.moveaxis(read, axes[0] + 1, 1)[:, 0]
            is_alike = not axes or whole.shape == read.shape
            if not (is_alike and np.allclose(whole, read, rtol=1e-5, atol=1e-12, equal_nan=True)):
                raise UnsupportedModelError(
                    f"The parameters of one observation of {name!r} depend on the other "
                    f"observations' covariates{self.named}, as in a time series. Compute each "
                    "from its own row alone, as `lam[group]` and `a + b * x` do."
                )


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
