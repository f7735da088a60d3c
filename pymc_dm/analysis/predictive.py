"""The fitted distribution of one observed variable, at any rows of covariates."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as mean_of
from pymc.exceptions import UndefinedMomentException
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from pymc_dm.analysis.from_draws import of_counts, of_measurements
from pymc_dm.analysis.restore import restore
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function, in_numpy
from pymc_dm.backends.lock import builds_graphs, graph_property
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.model.bambi import is_bambi
from pymc_dm.model.graphs import random_ancestors, rebuild, without_shapes_of_draws
from pymc_dm.model.substitution import SHAPE_ERRORS
from pymc_dm.results.container import Result, read_group
from pymc_dm.results.read import has_all_rows

# Draws for each row, where PyMC has no formula for a mean or a distribution function.
_DRAWS = 4000
_BLOCK_ROWS = 250


class Uncertain:
    """An estimate as a vector `x`, with its covariance."""

    def __init__(self, result: Result, initial: Array) -> None:
        """`initial` stands in for any coordinate that has no estimate."""
        self.result, fit = result, read_group(result, "fit")
        saved = fit["mean_vector"].values
        self.x, self.is_unused = np.where(np.isnan(saved), initial, saved), np.isnan(saved)
        covariance = fit["covariance_matrix"].values
        # The coordinates that have no standard error, and a square root of the others' covariance.
        self.is_unknown = unknown = ~np.isfinite(np.diag(covariance))
        self.root = _root(np.where(unknown | unknown[:, None], 0, covariance))

    @property
    def has_exact_mean(self) -> bool:
        """Whether a mean holds at any `x`, and not only near the estimate."""
        return False


class Predictive(Uncertain):
    """Its methods take a parameter vector `x`, and a matrix with a row of covariates for each."""

    def __init__(self, result: Result, model: Any, name: object = None) -> None:
        """`name` is that of the observed variable, which may be left out if there is only one."""
        fit = read_group(result, "fit")
        self.formula = model if is_bambi(model) else None
        self.restored = restore(result, model) if has_all_rows(result) else None
        self.compiled = self.restored.compiled if self.restored else _for_dask(result, model)
        names = [str(each.observed.name) for each in self.compiled.mixtures]
        if name not in names and (name is not None or len(names) > 1):
            raise ValueError(f"group must be one of {listing(map(repr, names))}; got {name!r}.")
        self.variable = 0 if name is None else names.index(str(name))
        self.mixture = self.compiled.mixtures[self.variable]
        self._k = int(fit.attrs.get("components_in_use", self.mixture.n_components))
        with self.in_use():
            self._form = self.mixture.row_form()
            initial = self.mixture.parameters.initial_vector()
        super().__init__(result, initial)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """The methods below work only within this."""
        try:
            with self.compiled.in_use():
                yield
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"This needs random values of {self.mixture.name!r}, and a component has no way "
                "to draw them. Give its pm.CustomDist a `random` or a `dist`."
            ) from error

    def weights(self, x: Array, rows: Array) -> Array:
        """(row, component)"""
        weights = softmax(self._at(self._log_weights, x, rows), axis=1)
        return np.broadcast_to(weights, (len(rows), self._k))

    def log_joint(self, x: Array, rows: Array, values: Array) -> Array:
        """(row, component), at values that are laid out as `draws` are."""
        return self._at(self._log_joint, x, rows, values)

    def draws(self, x: Array, rows: Array, rng: np.random.Generator) -> Array:
        """(row, component, ...): a random value of each component."""
        function, generators = self._sampler
        reseed_rngs(generators, int(rng.integers(2**62)))
        return self._at(function, x, rows)

    def trials(self, rows: Array) -> Array | None:
        """Each row's number of trials, if the outcome is a count of successes."""
        return None if self._trials is None else self._at(self._trials, self.x, rows).max(axis=1)

    @property
    def has_exact_mean(self) -> bool:
        return self._means is not None

    def component_means(self, rows: Array) -> Callable[[Array], Array]:
        """A smooth function from `x` near the estimate to the (row, component, ...) means."""
        if (exact := self._means) is not None:
            return lambda x: self._at(exact, x, rows)
        if self.mixture.kind.dimension is not None:
            shape = (len(rows), self._k, *self.mixture.values.type.shape[2:])
            return lambda x: np.full(shape, np.nan)

        def log_density(x: Array, nodes: Array) -> Array:
            found = self.log_joint(x, np.tile(rows, (len(nodes), 1)), nodes.reshape(-1, self._k))
            return np.asarray(found.reshape(nodes.shape) - np.log(self.weights(x, rows)))

        draws = np.sort(self._many_draws(rows), axis=0)
        if self.mixture.kind.discrete:
            nodes, volumes = of_counts(draws, partial(log_density, self.x))
        else:
            nodes, volumes = of_measurements(draws)

        def means(x: Array) -> Array:
            log_mass = np.where(volumes > 0, log_density(x, nodes) + np.log(volumes), -np.inf)
            return np.asarray((softmax(log_mass, axis=0) * nodes).sum(axis=0))

        return means

    def component_medians(self, rows: Array) -> Array:
        """(row, component, ...), from draws at the estimate."""
        return np.asarray(np.partition(self._many_draws(rows), _DRAWS // 2, axis=0)[_DRAWS // 2])

    def mean(self, rows: Array) -> Callable[[Array], Array]:
        """A function from `x` to the (row, ...) means of the mixture."""
        means = self.component_means(rows)
        return lambda x: np.einsum("rk,rk...->r...", self.weights(x, rows), means(x))

    def cdf(self, rows: Array, values: Array) -> Array:
        """The probability of each number or less, at the estimate."""
        if self._log_cdf is not None:
            each = np.exp(self._at(self._log_cdf, self.x, rows, values[:, None]))
        else:
            # Half a draw on either side keeps the probability off 0 and 1.
            each = (0.5 + (self._many_draws(rows) <= values[:, None]).sum(0)) / (_DRAWS + 1)
        return np.asarray((self.weights(self.x, rows) * each).sum(axis=1))

    def _many_draws(self, rows: Array) -> Array:
        """(draw, row, component, ...) values at the estimate."""
        drawn = self.draws(self.x, np.tile(rows, (_DRAWS, 1)), np.random.default_rng(0))
        return drawn.reshape(_DRAWS, len(rows), *drawn.shape[1:])

    def _at(self, function: Function, x: Array, rows: Array, values: Array | None = None) -> Array:
        full = np.zeros((len(rows), *self.mixture.values.type.shape[1:]), self.mixture.values.dtype)
        if values is not None:
            full[:, : self._k] = values
        return np.asarray(function(x, full, np.asarray(rows, float))[0][:, : self._k], float)

    def _function(self, graph: TensorVariable) -> Function:
        inputs = [self.mixture.parameters.vector, self.mixture.values, self._form.covariates]
        return in_numpy(inputs, [graph])

    @builds_graphs
    def _of_components(self, of: Callable[[TensorVariable], TensorVariable]) -> Function | None:
        """The draws' function, with `of(component)` for each draw; None if PyMC has no formula."""
        draws = self._form.draws
        every = random_ancestors([draws])
        components = [each for each in ancestors([draws], blockers=every) if each in every]
        try:
            found = rebuild([without_shapes_of_draws(of(each)) for each in components], {})
            (graph,) = rebuild([draws], dict(zip(components, found, strict=True)))
        except (NotImplementedError, *SHAPE_ERRORS):
            return None
        return None if random_ancestors([graph]) else self._function(graph)

    @graph_property
    def _log_weights(self) -> Function:
        return self._function(self._form.log_weights)

    @graph_property
    def _log_joint(self) -> Function:
        return self._function(self._form.log_joint)

    @graph_property
    def _sampler(self) -> tuple[Function, list[Any]]:
        (graph,) = replace_rng_nodes([self._form.draws])
        return self._function(graph), find_rng_nodes([graph])

    @graph_property
    def _means(self) -> Function | None:
        return self._of_components(exact_mean)

    @graph_property
    def _trials(self) -> Function | None:
        found = random_ancestors([self._form.draws])
        is_binomial = any(map(_is_binomial, found)) and self.mixture.kind.dimension is None
        return self._of_components(_trials) if is_binomial else None

    @graph_property
    def _log_cdf(self) -> Function | None:
        def log_cdf(component: TensorVariable) -> TensorVariable:
            values = pt.shape_padright(self.mixture.values[:, 0], component.ndim - 1)
            return pm.logcdf(component, values, warn_rvs=False) + pt.zeros(component.shape)

        return self._of_components(log_cdf)


def in_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function to a few rows at a time, since it may make thousands of draws for each."""
    starts = range(0, len(arrays[0]), _BLOCK_ROWS)
    return np.concatenate([function(*(e[i : i + _BLOCK_ROWS] for e in arrays)) for i in starts])


def _root(covariance: Array) -> Array:
    """Found from the correlations, so that the parameters' units do not matter."""
    sd = np.sqrt(np.diag(covariance))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray(sd[:, None] * vectors * np.sqrt(values.clip(0)))


def exact_mean(component: TensorVariable) -> TensorVariable:
    """PyMC's formula for the mean. It raises NotImplementedError where there is none."""
    try:
        return mean_of(component).astype("float64")
    except UndefinedMomentException as error:
        if component.dtype.startswith("float"):
            return pt.full(tuple(component.shape), np.nan, dtype="float64")
        # PyMC gives categories no mean, but their codes have one.
        raise NotImplementedError from error


def _is_binomial(component: TensorVariable) -> bool:
    return isinstance(component.owner.op, pm.Binomial | pm.BetaBinomial)


def _trials(component: TensorVariable) -> TensorVariable:
    n = component.owner.op.dist_params(component.owner)[0] if _is_binomial(component) else 0
    return n + pt.zeros(component.shape)


def _for_dask(result: Result, model: Any) -> CompiledModel:
    """Such a result has too few of its rows to be restored, so only the parameters are compared."""
    compiled = CompiledModel("kl", model=model, density="rows", backend="python", for_sampling=True)
    fit, estimate = (read_group(result, each) for each in ("fit", "estimate"))
    parameters, x = compiled.mixture.parameters, fit["mean_vector"].values
    if compiled.naming().coordinate_labels() != fit["rows"].values.tolist() or any(
        (np.abs(value - estimate[each.name].values) > 1e-6 * np.abs(value)).any()
        for each, value in zip(parameters.variables, parameters.constrain(x), strict=True)
    ):
        raise ValueError("This is not the model that the result was fitted with. Pass that model.")
    held = read_group(result, "constant_data") if "constant_data" in result else {}
    return compiled.with_data({str(name): each.values for name, each in held.items()})
