"""Finds the data that give each observation its parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from copy import copy

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function, interpret
from pymc_dm.backends.lock import graph_property
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.bounds import bounds_in
from pymc_dm.model.graphs import distribution_inputs, rebuild
from pymc_dm.model.independence import agrees_in_pieces, rounding_error
from pymc_dm.model.observations import as_if_set, current_value
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.row_axis import BY_POSITION, LENGTH, row_axes
from pymc_dm.model.scope import Observed
from pymc_dm.model.sources import axes_of_length, in_plain_form, sources, summaries
from pymc_dm.model.substitution import SHAPE_ERRORS, substituted


class Covariates:
    """The arrays with an entry for each observation, on which a distribution depends.

    Side by side they make a matrix with a row for each observation. `graphs` are cut down to one
    observation, whose entries they take from the vector `row`. A number that is computed from all
    the rows, such as `x.std()`, is in `axes` with None, and is repeated in every row.
    """

    def __init__(
        self,
        observed: Observed,
        axes: dict[TensorVariable, int | None],
        graphs: Sequence[TensorVariable],
        parameters: Parameters,
    ) -> None:
        self._observed, self._axes, self._parameters = observed, axes, parameters
        self._whole = graphs
        # The pm.Data from which they are computed, by name.
        self.data = {
            each.name: each
            for each in ancestors(axes)
            if isinstance(each, SharedVariable)
            and each in parameters.model.data_vars
            and not hasattr(each.type, "format")
        }
        self._values = interpret(list(self.data.values()), list(axes))
        self._shapes = [each.shape for each in self._values(*self._inputs({}))]
        self._by_row = {each: axis for each, axis in axes.items() if axis is not None}
        # How many columns come before the summaries.
        self._n_own = sum(map(math.prod, self._shapes[: len(self._by_row)])) // observed.n_rows
        self._in_bounds = set(ancestors(bounds_in(graphs, parameters.variables)))
        every = self._matrix({})
        matrix = self._seen(every)
        # Shared while the model is read, so that its graphs can be tried with no further input.
        self._row = pytensor.shared(matrix[0], "row", shape=matrix.shape[1:])
        self.row = self._row.type()

        self._inner = inner = list(distribution_inputs(graphs, parameters.variables))
        entries = self._entries(self._row[None], 1)
        copies = substituted([*graphs, *inner], entries, parameters.variables)
        self.graphs = copies[: len(graphs)]
        whole, cut = map(parameters.in_terms_of_vector, (inner, copies[len(graphs) :]))
        self._as_written = interpret([parameters.vector, *self.data.values()], whole)
        self._cut = self.freed(cut)
        self._as_read = interpret([parameters.vector, self.row], self._cut)
        found = row_axes(inner, self._by_row, [*parameters.variables, *axes])
        self._lowest_axis = min((found.get(each, 0) for each in inner), default=0)
        # Some rows, on which to try a graph.
        self.examples = matrix[np.linspace(0, len(matrix) - 1, 7).astype(int)]
        self._check_reading(every, {})
        # Data that the density uses as they stand, and not only through the matrix.
        self._also_whole = {
            each.name for each in ancestors(cut) if isinstance(each, SharedVariable)
        }

    @classmethod
    def find(
        cls, observed: Observed, graphs: Sequence[TensorVariable], parameters: Parameters
    ) -> "Covariates | None":
        """The covariates of a variable's weights and components, or None if they have none."""
        try:
            graphs, n = in_plain_form(graphs, parameters), observed.n_rows
            found = sources(graphs, parameters)
            axes = axes_of_length(n, list(found))
            columns = axes | dict.fromkeys(summaries(found, axes))
            return cls(observed, columns, graphs, parameters) if axes and n > 1 else None
        except (InvalidDataError, UnsupportedModelError):
            raise
        except SHAPE_ERRORS:
            return None

    def freed(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Graphs that were made from `graphs`, with `row` as an input."""
        return list(graph_replace(list(graphs), {self._row: self.row}, strict=False))

    def on_rows(self, matrix: TensorVariable) -> list[TensorVariable]:
        """The weights and components of as many observations as `matrix` has rows."""
        if len(self._by_row) < len(self._axes):
            # A summary is read from the first row, so rows of two data sets cannot go together.
            shared = matrix[:, self._n_own :]
            matrix = pt.switch(pt.eq(shared, shared[0]).all(), matrix, np.nan)
        return substituted(self._whole, self._entries(matrix, None), self._parameters.variables)

    def matrix(self, given: Mapping[str, Array]) -> Array:
        """(observation, covariate), with the `given` values in place of the model's own pm.Data."""
        if fixed := sorted(self._also_whole & set(self.data) & set(given)):
            raise InvalidDataError(
                f"{self._observed.name!r} uses {fixed[0]!r} as a whole, and not only row by row. "
                "Change it with pm.set_data."
            )
        matrix = self._matrix(given)
        self._check_reading(matrix, given)
        return self._seen(matrix)

    def data_by_row(self) -> dict[str, int]:
        """The axis of the rows, in each pm.Data that has one."""
        n = self._values(*self._inputs({}))[0].shape[next(iter(self._by_row.values()))]
        shapes = {name: current_value(each).shape for name, each in self.data.items()}
        return {name: shape.index(n) for name, shape in shapes.items() if n in shape}

    def of_new_rows(self, given: Mapping[str, Array]) -> Array:
        """The matrix of other rows. A summary such as `x.mean()` keeps its present value."""
        axes, own = self.data_by_row(), self._values(*self._inputs({}))
        n = own[0].shape[next(iter(self._by_row.values()))]
        found = row_axes(list(self._axes), {self.data[name]: e for name, e in axes.items()})
        mixed = [each for each, axis in found.items() if axis < LENGTH and hasattr(each, "dtype")]
        values = zip(mixed, interpret([], mixed)(), strict=True)
        held = {each: pt.constant(value) for each, value in values if n not in value.shape}
        other = copy(self)
        other._observed = self._observed._replace(seen=None)
        other._values = interpret(list(self.data.values()), rebuild(list(self._axes), held))

        # The later half of the present rows must come out the same without the earlier half.
        later, is_own = np.arange(n // 2, n), False
        half = {name: current_value(self.data[name]).take(later, e) for name, e in axes.items()}
        with suppress(*SHAPE_ERRORS):
            triples = zip(
                own, other._values(*self._inputs(half)), self._by_row.values(), strict=False
            )
            is_own = all(
                part.shape[axis] == len(later)
                and np.allclose(whole.take(later, axis), part, atol=0, equal_nan=True)
                for whole, part, axis in triples
            )
        if not is_own:
            raise UnsupportedModelError(
                f"{self._observed.name!r} cannot be computed for new rows: some covariate is a "
                "plain array, or depends on the other rows. Hold each covariate in a pm.Data, as "
                'in pm.Data("x", frame["x"]), and fit again.'
            )
        nodes = [each.owner for each in ancestors(self._whole) if each.owner]
        indices = {e for node in nodes if "Subtensor" in str(node.op) for e in node.inputs[1:]}
        for name, each in given.items():
            if self.data[name] in indices and (each < 0).any():
                raise InvalidDataError(f"{name!r} has a negative label. Labels count from 0.")
        with as_if_set(self._parameters.model, given):
            return other.matrix(given)

    def is_row_by_row(self, names: Collection[str]) -> bool:
        """Whether the graph proves that each row comes from that row of these pm.Data alone."""
        found = row_axes(list(self._axes), {e: 0 for name, e in self.data.items() if name in names})
        is_own = all(found.get(each) == axis for each, axis in self._axes.items())
        return is_own and self._also_whole.isdisjoint(names)

    @property
    def named(self) -> str:
        """Their names in brackets, for a message."""
        names = [repr(each.name) for each in ancestors(self._axes) if each.name and not each.owner]
        return f" ({listing(names)})" if names else ""

    def _seen(self, matrix: Array) -> Array:
        return matrix if self._observed.seen is None else matrix[self._observed.seen]

    def _inputs(self, given: Mapping[str, Array]) -> list[Array]:
        return [given.get(name, current_value(each)) for name, each in self.data.items()]

    def _entries(
        self, matrix: TensorVariable, length: int | None
    ) -> dict[TensorVariable, TensorVariable]:
        """Each array, as cut from the columns of a matrix with `length` rows."""
        entries, start = {}, 0
        for (source, axis), whole in zip(self._axes.items(), self._shapes, strict=True):
            if axis is None:
                part = matrix[0, start : start + math.prod(whole)]
                entries[source] = pt.specify_shape(part.reshape(whole), whole).astype(source.dtype)
                start += math.prod(whole)
                continue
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
        blocks: list[Array] = []
        for value, axis, shape in zip(values, self._axes.values(), self._shapes, strict=True):
            if axis is None:
                # These come last.
                value, axis, shape = (
                    np.broadcast_to(value, (len(blocks[0]), *value.shape)),
                    0,
                    (1, *shape),
                )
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
        matrix = np.hstack(blocks, dtype=float)
        is_bound = np.repeat(
            [s in self._in_bounds for s in self._axes], [b.shape[1] for b in blocks]
        )
        is_bad = ~(np.isfinite(matrix) | np.isinf(matrix) & is_bound)
        if seen is not None:
            is_bad[~seen] = False
        # One bad entry spoils a summary in every row, so the entries are searched first.
        if (rows := is_bad[:, : self._n_own].any(axis=1)).any():
            raise InvalidDataError(
                f"{what} must be finite, but position {rows.argmax()} is not. Correct or "
                "remove that observation."
            )
        if is_bad.any():
            raise InvalidDataError(
                f"{what} give a summary of all rows, such as a mean, that is not finite. Correct "
                "or remove the rows that spoil it."
            )
        return matrix

    def _check_reading(self, matrix: Array, given: Mapping[str, Array]) -> None:
        """Refuse unless one row alone gives the parameters that the model gives it among all."""
        name, parameters = self._observed.name, self._parameters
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
        if self._lowest_axis >= 0:
            return
        if self._lowest_axis == BY_POSITION or not self._agrees(x, written, matrix):
            raise UnsupportedModelError(
                f"The parameters of one observation of {name!r} depend on its position, or on the "
                f"other observations' covariates{self.named}, as in a time series. Compute each "
                "from its own row alone, as `lam[group]` and `a + b * x` do. For an effect on "
                "some rows, add `d * is_affected`, with a column of zeros and ones."
            )

    def _agrees(self, x: Array, written: list[Array], matrix: Array) -> bool:
        """Where the graph proves nothing: whether every row gives the same among other rows."""
        shapes = [each.shape for each in self._as_read(x, matrix[0])]

        def by_row(arrays: list[Array]) -> list[Array]:
            return [_by_row(*each) for each in zip(arrays, shapes, strict=True)]

        def of_rows(rows: Array) -> list[Array]:
            return by_row(self._on_matrix(x, matrix[rows]))

        return agrees_in_pieces(by_row(written), of_rows, len(matrix), rounding_error(self._inner))

    @graph_property
    def _on_matrix(self) -> Function:
        """Maps a parameter vector and any rows to the distributions' parameters."""
        parameters, matrix = (
            self._parameters,
            pt.tensor(shape=(None, *self.row.type.shape), dtype="float64"),
        )
        with suppress(*SHAPE_ERRORS):
            graphs = substituted(self._inner, self._entries(matrix, None), parameters.variables)
            function = interpret([parameters.vector, matrix], parameters.in_terms_of_vector(graphs))
            function(parameters.initial_vector(), self.examples)
            return function
        # Some graph suits one length only.
        return interpret(
            [parameters.vector, matrix], vectorize_graph(self._cut, {self.row: matrix})
        )


def _by_row(array: Array, shape: tuple[int, ...]) -> Array:
    """(row or 1, entry), from an array that has this shape for one row."""
    axes = [0] if array.ndim > len(shape) else np.flatnonzero(np.not_equal(array.shape, shape))
    array = np.moveaxis(array, axes[0], 0) if len(axes) else array[None]
    return array.reshape(len(array), -1)
