"""What is known of one observed variable once its graph has been read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import VonMisesRV

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function
from pymc_dm.model.covariates import Covariates
from pymc_dm.model.kind import DataKind
from pymc_dm.model.parameters import Parameters


class RowForm(NamedTuple):
    """Graphs of the parameter vector, a mixture's `values`, and a row of covariates for each."""

    # (row, covariate), with no columns if all the rows share one distribution.
    covariates: TensorVariable
    # (row, component), and (row or 1, component).
    log_joint: TensorVariable
    log_weights: TensorVariable
    # A random value of each component in each row, shaped as `values` is.
    draws: TensorVariable
    # The same for a typical value; None if PyMC knows none, or if the rows share one distribution.
    centres: TensorVariable | None


@dataclass(frozen=True)
class Mixture:
    """A finite mixture, as a graph of the parameter vector and the values to evaluate it at."""

    # The variable's name, or the label of one of its groups.
    name: str
    observed: TensorVariable
    parameters: Parameters
    n_components: int
    kind: DataKind
    # (cell, component, ...): each component has its own column, so that one can skip a value.
    values: TensorVariable
    # (cell, component): log(pi_k h_k(y)); NaN where the parameters are invalid.
    log_joint: TensorVariable
    log_weights: TensorVariable
    # Masks over the parameter vector: what moves the weights alone, and each component.
    weight_coordinates: Array
    component_coordinates: list[Array]
    # A mask of those that move a kink of the density past the observations.
    kinked_coordinates: Array
    # Maps a parameter vector, and any `group_inputs`, to [weights].
    weights: Function
    # How many of the model's observations are missing, and so are free variables to PyMC.
    n_imputed: int
    # None if all the observations share one distribution.
    covariates: Covariates | None
    # Whether some bound may be infinite, and yet be treated by PyMC as a real one.
    may_hide_infinity: bool
    # Makes the graphs for a fit by rows.
    row_form: Callable[[], RowForm]
    # Whether some component is a mixture; and if it can be had, the same density as one mixture.
    is_nested: bool = False
    flattened: "Mixture | None" = None
    # Whether the model has more components than these, which are not in use.
    is_truncated: bool = False

    @property
    def group_inputs(self) -> list[TensorVariable]:
        """The graphs' further inputs, which say what group they are for."""
        return [] if self.covariates is None else [self.covariates.row]

    @property
    def used_coordinates(self) -> Array:
        """A mask of the coordinates whose variables the density depends on."""
        return self.weight_coordinates | np.any(self.component_coordinates, axis=0)

    @property
    def coordinates_a_component(self) -> int:
        """About how many coordinates each component has to itself, its weight apart."""
        is_batch = np.array_equal(self.component_coordinates[0], self.component_coordinates[-1])
        moved = int(np.any(self.component_coordinates, axis=0).sum())
        return int(moved // (self.values.type.shape[1] if is_batch else self.n_components))

    @property
    def has_custom_density(self) -> bool:
        """Whether the user wrote some component's log-probability."""
        custom = CustomDistRV | CustomSymbolicDistRV
        return any(
            each.owner and isinstance(each.owner.op, custom)
            for each in ancestors([self.observed], blockers=self.parameters.variables)
        )

    @cached_property
    def is_circular(self) -> bool:
        """Whether the observations are angles, which PyMC takes to be from -pi to pi."""
        found = ancestors([self.observed], blockers=self.parameters.variables)
        parts = (each for each in found if each.owner and each not in self.parameters.variables)
        return any(isinstance(each.owner.op, VonMisesRV) for each in parts)

    @property
    def may_hide_components(self) -> bool:
        """Whether a component could be a mixture whose own parts no partition reaches."""
        return self.flattened is None and (self.is_nested or self.has_custom_density)

    def of_group(self, name: str, inputs: tuple[Array, ...]) -> "Mixture":
        """The mixture of the group with these values of `group_inputs`."""
        return replace(self, name=name, weights=lambda x: self.weights(x, *inputs))

    def moved_by(self, coordinates: Array) -> "Mixture":
        """The same, with only the masked coordinates as its own."""
        return replace(
            self,
            weight_coordinates=self.weight_coordinates & coordinates,
            component_coordinates=[each & coordinates for each in self.component_coordinates],
        )
