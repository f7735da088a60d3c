"""The model's free variables as one flat, unconstrained vector."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model, logp
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array, Point
from pymc_dm.backends.functions import Function, interpret
from pymc_dm.backends.lock import builds_graphs, graph_property
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.model.graphs import rebuild

MOST_COORDINATES = 5000


class Parameters:
    """Lays the value variables end to end, and maps between that vector and the model's scales."""

    def __init__(self, model: Model, variables: list[TensorVariable]) -> None:
        self.model, self.variables = model, variables
        self._others = [each for each in model.free_RVs if each not in variables]
        self.value_variables = [model.rvs_to_values[each] for each in self.variables]
        self.names: list[str] = [each.name for each in self.value_variables]
        self._initial_point = self._initial_point_function({})
        self.shapes = self._current_shapes()
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        self.slices = [slice(int(a), int(b)) for a, b in pairwise(ends)]
        self.size = int(ends[-1])
        if self.size > MOST_COORDINATES:
            largest = variables[int(np.diff(ends).argmax())]
            raise UnsupportedModelError(
                f"The model has {self.size} free parameters, most of them in {largest.name!r}, and "
                f"the limit is {MOST_COORDINATES}. If each subject has one of its own, "
                "integrate them out with marginalize=True."
            )
        self.vector = pt.tensor("theta", dtype="float64", shape=(self.size,))
        self.blocks = [
            pt.specify_shape(self.vector[where].reshape(shape), shape)
            for where, shape in zip(self.slices, self.shapes, strict=True)
        ]

    def in_terms_of_vector(
        self,
        graphs: Sequence[TensorVariable],
        given: Mapping[TensorVariable, TensorVariable] | None = None,
    ) -> list[TensorVariable]:
        """Copy graphs of the model's variables, so that they depend on `vector` alone."""
        blocks = dict(zip(self.value_variables, self.blocks, strict=True))
        return rebuild(self.model.replace_rvs_by_values(graphs), {**blocks, **(given or {})})

    def determine(self, graph: TensorVariable) -> bool:
        """Whether a graph needs no label and no imputed value."""
        return not any(each in self._others for each in ancestors([graph], blockers=self.variables))

    def coordinates_of(self, graph: TensorVariable) -> Array:
        """A mask of the coordinates whose variables feed a graph of `vector`."""
        sources = set(ancestors([graph], blockers=self.blocks))
        mask = np.zeros(self.size, dtype=bool)
        for block, where in zip(self.blocks, self.slices, strict=True):
            mask[where] = block in sources
        return mask

    def flatten(self, point: Mapping[str, Any]) -> Array:
        """Turn a PyMC point into a vector."""
        vector = np.empty(self.size)
        for name, where, shape in zip(self.names, self.slices, self.shapes, strict=True):
            if name not in point:
                raise ValueError(
                    f"The point has no {name!r}. A point is keyed by the value variables' names "
                    f"({listing(self.names)}), as model.initial_point() is."
                )
            if np.shape(point[name]) != shape:
                raise ValueError(f"{name!r} must have shape {shape}; got {np.shape(point[name])}.")
            vector[where] = np.ravel(point[name])
        return vector

    def unflatten(self, vector: Array) -> Point:
        """Turn a vector into a PyMC point."""
        return {
            variable.name: vector[where].reshape(shape).astype(variable.dtype)
            for variable, where, shape in zip(
                self.value_variables, self.slices, self.shapes, strict=True
            )
        }

    def initial_vector(self, initvals: Mapping[Any, Any] | None = None, seed: int = 0) -> Array:
        """The point at which `pm.sample` would start, before its jitter."""
        unused = {*self._others, *(each.name for each in self._others)}
        own = {self._own(key): value for key, value in (initvals or {}).items()}
        initvals = {key: value for key, value in own.items() if key not in unused}
        if not initvals:
            return self.flatten(self._initial_point(seed))
        valid = [*self.variables, *(each.name for each in self.variables), *self.names]
        for key in initvals:
            if key not in set(valid):
                names = listing(dict.fromkeys(each for each in valid if isinstance(each, str)), 30)
                raise ValueError(f"initvals has the unknown key {key!r}. Valid keys: {names}.")
        try:
            vector = self.flatten(self._initial_point_function(initvals)(seed))
        except (AssertionError, IndexError, TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"initvals for {listing(initvals)} do not fit their variables: {cause}"
            ) from error
        for variable, where in zip(self.variables, self.slices, strict=True):
            if not np.isfinite(vector[where]).all():
                raise ValueError(
                    f"The initial value of {variable.name!r} is not strictly inside its support."
                )
        return vector

    def prior_draws(self, variables: Sequence[TensorVariable], count: int) -> list[Array]:
        """Vectors in which some variables, and their hyperparameters, are drawn from the prior."""
        drawn = set(ancestors(variables)) & set(self.variables)
        function = self._initial_point_function(dict.fromkeys(drawn, "prior"))
        return [self.flatten(function(seed)) for seed in range(count)]

    def _own(self, key: Any) -> Any:
        """A free variable of an equal model stands for this one's."""
        is_drawn = isinstance(key, TensorVariable) and key.owner is not None
        return self.model.named_vars.get(key.name, key) if is_drawn else key

    @property
    def has_own_initvals(self) -> bool:
        """Whether the user wrote `initval=` on some variable."""
        return any(
            self.model.rvs_to_initial_values.get(each) is not None for each in self.variables
        )

    def check_shapes(self) -> None:
        """Refuse to go on if `pm.set_data` has resized a free variable since compiling."""
        for variable, old, new in zip(
            self.variables, self.shapes, self._current_shapes(), strict=True
        ):
            if old != new:
                raise UnsupportedModelError(
                    f"{variable.name!r} has changed shape since this DMFit was made. "
                    "Make a new DMFit."
                )

    def _current_shapes(self) -> list[tuple[int, ...]]:
        return [value.shape for value in self._initial_point(0).values()]

    @builds_graphs
    def _initial_point_function(self, initvals: Mapping[Any, Any]) -> Callable[[int], Point]:
        # PyMC's own function for this loads PyTensor's C runtime, which needs a compiler.
        chosen = convert_str_to_rv_dict(self.model, dict(initvals))
        graphs = make_initial_point_expression(
            free_rvs=self.variables,
            rvs_to_transforms=self.model.rvs_to_transforms,
            initval_strategies={**self.model.rvs_to_initial_values, **chosen},
            return_transformed=True,
        )
        graphs = replace_rng_nodes(graphs)
        function, generators = interpret([], graphs), find_rng_nodes(graphs)

        def initial_point(seed: int) -> Point:
            reseed_rngs(generators, seed)
            return dict(zip(self.names, function(), strict=True))

        return initial_point

    @graph_property
    def constrain(self) -> Function:
        """Maps a vector to each free variable's value on its own scale."""
        return interpret([self.vector], self.in_terms_of_vector(self.variables))

    def unconstrain(self, values: Sequence[Array]) -> Array:
        """The inverse of `constrain`; not finite where a value is outside its support."""
        return np.concatenate([block.ravel() for block in self._unconstrain(*values)])

    @graph_property
    def identity_coordinates(self) -> Array:
        """A mask of the coordinates that no transform changes, and so may be of any size."""
        mask, near = np.zeros(self.size, dtype=bool), np.full(self.size, 0.25)
        for where, value in zip(self.slices, self.constrain(near), strict=True):
            if value.size == where.stop - where.start:
                mask[where] = value.ravel() == near[where]
        return mask

    @property
    def untransformed_coordinates(self) -> Array:
        """A mask of the coordinates of the variables that have no transform at all."""
        is_plain = [self.model.rvs_to_transforms[each] is None for each in self.variables]
        return np.repeat(is_plain, [each.stop - each.start for each in self.slices])

    @graph_property
    def _unconstrain(self) -> Function:
        values = {
            each: pt.tensor(dtype="float64", shape=each.type.shape) for each in self.variables
        }
        forward = [
            each if transform is None else transform.forward(each, *each.owner.inputs)
            for each in self.variables
            for transform in [self.model.rvs_to_transforms[each]]
        ]
        return interpret(list(values.values()), rebuild(forward, values))

    def log_priors(self, vector: Array) -> Array:
        """The log prior density of each free variable on its own scale, then each Potential."""
        terms = np.array(self._log_priors(vector), dtype=float)
        return np.where(np.isnan(terms), -np.inf, terms)

    @graph_property
    def _log_priors(self) -> Function:
        # Not model.logp, which also builds the likelihood, and fails on a censored component.
        copies = [each.owner.clone().outputs[each.index] for each in self.variables]
        priors = self.model.replace_rvs_by_values(copies)
        values = self.model.replace_rvs_by_values(self.variables)
        terms = [logp(*pair, warn_rvs=False) for pair in zip(priors, values, strict=True)]
        totals = [each.sum() for each in (*terms, *filter(self.determine, self.model.potentials))]
        return interpret([self.vector], self.in_terms_of_vector(totals))
