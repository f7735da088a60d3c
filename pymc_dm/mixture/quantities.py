"""Every free variable and Deterministic, on its own scale, for many parameter vectors at once."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.errors import InvalidDataError, UnsupportedModelError
from pymc_dm.mixture.graphs import random_ancestors
from pymc_dm.mixture.observations import current_value, data_source
from pymc_dm.mixture.reader import Mixture


class Quantities:
    """The variables that a result reports."""

    def __init__(self, mixture: Mixture) -> None:
        parameters = mixture.parameters
        model = parameters.model
        variables = [*parameters.variables, *filter(parameters.determine, model.deterministics)]
        self.names: list[str] = [each.name for each in variables]

        # A Deterministic of the observations must see the data that were fitted.
        self._source = data_source(model, mixture.observed)
        data = pt.tensor(dtype=self._source.dtype, shape=(None,) * self._source.ndim)
        graphs = parameters.in_terms_of_vector(variables, {self._source: data})
        for name, graph in zip(self.names, graphs, strict=True):
            if random_ancestors([graph]):
                raise UnsupportedModelError(
                    f"The Deterministic {name!r} holds a random draw from a `.dist()`, so it has "
                    "no estimate. Compute it after the fit, by predictive sampling."
                )
        self._uses_data = [
            name
            for name, graph in zip(self.names, graphs, strict=True)
            if data in ancestors([graph])
        ]

        vectors = pt.tensor("vectors", dtype="float64", shape=(None, parameters.size))
        batched = vectorize_graph(graphs, {parameters.vector: vectors})
        self._ndims = [graph.ndim for graph in graphs]
        self._function = interpret([vectors, data], batched)

    def evaluate(self, vectors: Array, data: Array) -> dict[str, Array]:
        """Each quantity as floats, with one leading entry for each row of `vectors`."""
        try:
            outputs = self._function(vectors, self._shaped_like_source(data))
        except (AssertionError, ValueError) as error:
            if not self._uses_data:
                raise
            raise InvalidDataError(
                f"The Deterministic {self._uses_data[0]!r} is computed from the observations, and "
                "does not fit the shape of these data. Build the model on these data."
            ) from error
        return {
            name: np.broadcast_to(
                output, (len(vectors), *output.shape[output.ndim - ndim :])
            ).astype(float)
            for name, output, ndim in zip(self.names, outputs, self._ndims, strict=True)
        }

    def _shaped_like_source(self, data: Array) -> Array:
        if not self._uses_data:
            return np.zeros((0,) * self._source.ndim)
        original = current_value(self._source).shape
        if data.ndim > 1:
            return data
        if data.size == np.prod(original):
            return data.reshape(original)
        return data.reshape((-1,) + (1,) * (len(original) - 1))
