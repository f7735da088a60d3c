"""Every free variable and Deterministic, on its own scale, for many parameter vectors at once."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.data.given import shaped_like
from pymc_dm.data.sample import Sample
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, listing
from pymc_dm.model.graphs import random_ancestors
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.observations import as_if_set, data_source
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.substitution import SHAPE_ERRORS

# Frequencies are expanded for a Deterministic of the observations, up to this many.
_MOST_EXPANDED = 10**7


class Quantities:
    """The variables that a result reports."""

    @builds_graphs
    def __init__(self, mixtures: Sequence[Mixture], parameters: Parameters) -> None:
        model = parameters.model
        variables = [*parameters.variables, *filter(parameters.determine, model.deterministics)]
        self.names: list[str] = [each.name for each in variables]
        self._derived = self.names[len(parameters.variables) :]

        # A Deterministic of the observations must see the data that were fitted.
        self._sources = [data_source(model, each.observed) for each in mixtures]
        self._transposed = [
            s for s, m in zip(self._sources, mixtures, strict=True) if m.kind.is_transposed
        ]
        data = [pt.tensor(dtype=each.dtype, shape=(None,) * each.ndim) for each in self._sources]
        self._model = model
        graphs = parameters.in_terms_of_vector(
            variables, dict(zip(self._sources, data, strict=True))
        )
        for name, graph in zip(self.names, graphs, strict=True):
            if random_ancestors([graph]):
                raise UnsupportedModelError(
                    f"The Deterministic {name!r} holds a random draw from a `.dist()`, so it has "
                    "no estimate. Compute it after the fit, by predictive sampling."
                )
        self._uses_data = [
            name
            for name, graph in zip(self.names, graphs, strict=True)
            if not set(data).isdisjoint(ancestors([graph]))
        ]
        self._is_used = [each in ancestors(graphs) for each in data]

        vectors = pt.tensor("vectors", dtype="float64", shape=(None, parameters.size))
        batched = vectorize_graph(graphs, {parameters.vector: vectors})
        self._ndims = [graph.ndim for graph in graphs]
        self._function = interpret([vectors, *data], batched)

    def evaluate(
        self, vectors: Array, samples: Sequence[Sample], given: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Each quantity as floats, with one leading entry for each row of `vectors`."""
        triples = zip(self._sources, samples, self._is_used, strict=True)
        with as_if_set(self._model, given):
            data = [
                self._shaped_like(source, sample) if is_used else np.zeros((0,) * source.ndim)
                for source, sample, is_used in triples
            ]
            try:
                outputs = self._function(vectors, *data)
            except SHAPE_ERRORS as error:
                if not (self._uses_data or given):
                    raise
                raise InvalidDataError(
                    f"A Deterministic ({listing(map(repr, self._uses_data or self._derived))}) "
                    "does not fit the shape of these data. Pass each pm.Data that it uses, or "
                    "build the model on these data."
                ) from error
        return {
            name: np.broadcast_to(
                output, (len(vectors), *output.shape[output.ndim - ndim :])
            ).astype(float)
            for name, output, ndim in zip(self.names, outputs, self._ndims, strict=True)
        }

    def _shaped_like(self, source: TensorVariable, sample: Sample) -> Array:
        data = sample.values
        if sample.frequencies is not None:
            if sample.frequencies.sum() > _MOST_EXPANDED:
                raise InvalidDataError(
                    f"The Deterministic {self._uses_data[0]!r} is computed from the observations, "
                    "which are too many to expand from their table. Compute it after the fit."
                )
            data = np.repeat(data, sample.frequencies, axis=0)
        if data.ndim > 1:
            return data.T if source in self._transposed else data
        return shaped_like(source, data)
