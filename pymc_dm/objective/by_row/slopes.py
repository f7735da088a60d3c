"""Each row's first and second derivatives in its predictors."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.objective.by_row.predictors import Predictor, with_offsets


class Entry(NamedTuple):
    """One number of a predictor in each row: ``design @ sources[places]``."""

    # (row, place), dense or sparse.
    design: Any
    places: Array
    # The components that it may reach, and (row, one of those): the slope of log(pi_k h_k).
    components: slice
    slope: Array

    def averaged(self, weights: Array) -> Array:
        """The slope, summed over the components with (row, component) weights."""
        return np.asarray(np.einsum("ik,ik->i", weights[:, self.components], self.slope))


class Pair(NamedTuple):
    """Two entries, and each row's second derivative in both of ``sum(omega * log(pi_k h_k))``."""

    first: Entry
    second: Entry
    bend: Array

    def products(self, weights: Array) -> Array:
        """The product of the two slopes, summed with weights over the components of both."""
        own = self.first.slope
        own = own[:, self.second.components] if own.shape != self.second.slope.shape else own
        return np.asarray(
            (weights[:, self.second.components] * own * self.second.slope).sum(axis=1)
        )


class Slopes:
    """One function for all of them. It runs in NumPy, so it adds nothing to a fit's compile."""

    def __init__(
        self,
        log_joint: TensorVariable,
        predictors: Sequence[Predictor],
        vector: TensorVariable,
        rows: Sequence[TensorVariable],
    ) -> None:
        self._predictors = predictors
        moved, offsets = with_offsets(log_joint, predictors, rows)
        omega, outputs = moved.type(), []
        slopes = pt.grad(None, offsets, known_grads={moved: omega})
        for index, (predictor, slope) in enumerate(zip(predictors, slopes, strict=True)):
            entries = [...] if predictor.is_by_component else np.ndindex(predictor.shape)
            for entry in entries:
                own = slope if entry is ... or not entry else slope[:, *entry]
                # The derivative in omega is the slope of each component by itself.
                outputs += pt.grad(
                    None,
                    [omega, *offsets[index:]],
                    known_grads={own: pt.ones_like(own)},
                    disconnected_inputs="ignore",
                )
        self._shapes = [each.type.shape[1:] for each in offsets]
        self._derivatives = interpret([vector, *rows, omega, *offsets], outputs, copies=False)
        self._places = interpret([vector, *rows], [each.places for each in predictors])
        designs = [each.design for each in predictors if each.design is not None]
        self._designs = interpret([vector, *rows], designs, copies=False)

    def __call__(
        self, x: Array, rows: Sequence[Array], omega: Array, edges: Array
    ) -> tuple[list[Entry], list[Pair]]:
        """The entries, and the pairs of them that meet in some component.

        `edges` say where each predictor's source starts. A component with no weight has no slope.
        """
        n, k = omega.shape
        offsets = [np.zeros((n, *shape)) for shape in self._shapes]
        outputs, designs = (
            iter(self._derivatives(x, *rows, omega, *offsets)),
            iter(self._designs(x, *rows)),
        )
        # Each entry, with its predictor's place, its own place in that, and its second derivatives.
        found: list[tuple[Entry, int, int, dict[int, Array]]] = []
        for index, places in enumerate(self._places(x, *rows)):
            predictor = self._predictors[index]
            design = None if predictor.design is None else next(designs)
            places = places.reshape(len(places), -1)
            for direction in range(predictor.n_directions):
                slope = np.where(omega == 0, 0, next(outputs))
                bends = {i: next(outputs).reshape(n, -1) for i in range(index, len(offsets))}
                for place in range(k) if predictor.is_by_component else [direction]:
                    components = slice(place, place + 1) if predictor.is_by_component else slice(k)
                    own, used = _design(design, places[:, min(place, places.shape[1] - 1)], n)
                    entry = Entry(own, edges[index] + used, components, slope[:, components])
                    found.append((entry, index, place, bends))
        pairs, has_weight = [], np.ascontiguousarray(omega.T != 0)
        for (first, _, _, bends), (second, index, place, _) in combinations_with_replacement(
            found, 2
        ):
            if first.components in (slice(k), second.components):
                is_used = has_weight[second.components].any(axis=0)
                pairs.append(Pair(first, second, np.where(is_used, bends[index][:, place], 0)))
        return [each[0] for each in found], pairs


def _design(design: Array | None, places: Array, n: int) -> tuple[Any, Array]:
    """An entry's design, and the places of its columns. A group label gives a sparse one."""
    if design is not None:
        return design, places
    if places.min() == places.max():
        return np.ones((n, 1)), places[:1]
    used, column = np.unique(places, return_inverse=True)
    return sparse.csr_array((np.ones(n), column, np.arange(n + 1)), shape=(n, len(used))), used
