"""One model, read and compiled, from checked data to a result, for every public call."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm

from pymc_dm.arguments import FitOptions, one_of
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import BACKENDS
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.data.groups import Data, Group
from pymc_dm.data.read import own_values, read_data
from pymc_dm.data.sample import Sample, check_sample
from pymc_dm.density.choice import check_option, usual_kernel
from pymc_dm.divergences.base import empty_cell_cost
from pymc_dm.divergences.resolve import as_divergence, is_likelihood, log_form, name_of
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.inference.checks import unseen_share, warn_about
from pymc_dm.inference.conclude import conclude
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.quantities import Quantities
from pymc_dm.model.mixture import Mixture
from pymc_dm.model.naming import Naming
from pymc_dm.model.observations import constant_data, current_value, data_source
from pymc_dm.model.reader import read_mixtures
from pymc_dm.model.scope import given_model
from pymc_dm.objective.graph import CompiledObjective
from pymc_dm.results.cells import cells_group, grouped_tables
from pymc_dm.results.container import Result
from pymc_dm.results.write import build_result
from pymc_dm.solver.descent.steps import STEPS, Step
from pymc_dm.solver.prepare import prepare_groups
from pymc_dm.solver.problem import CompiledVariable, Problem
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.search import search


class CompiledModel:
    """What a `DMFit` holds. Use its parts only inside `in_use`."""

    @builds_graphs
    def __init__(
        self,
        divergence: object,
        *,
        model: pm.Model | None,
        density: object = "auto",
        algorithm: str = "auto",
        backend: str = "auto",
    ) -> None:
        self.divergence = as_divergence(divergence)
        self.algorithm = one_of("algorithm", algorithm, STEPS)
        self.backend = one_of("backend", backend, BACKENDS)
        self.step = STEPS[algorithm]
        self.model = pm.modelcontext(given_model(model))
        self.mixtures = mixtures = read_mixtures(self.model)
        likelihood = is_likelihood(self.divergence)
        options = [check_option(density, m.name, m.kind, likelihood=likelihood) for m in mixtures]
        self._quantities = Quantities(mixtures)
        form = log_form(self.divergence)
        empty_cost = empty_cell_cost(self.divergence, form)
        compile_one = partial(CompiledObjective, form=form, empty_cost=empty_cost, backend=backend)
        self.variables = [
            CompiledVariable.of(each, compile_one, option, likelihood)
            for each, option in zip(mixtures, options, strict=True)
        ]
        # What these say of the parameters and the divergence holds for every observed variable.
        self.mixture, self.first = mixtures[0], self.variables[0]
        self.has_groups = len(mixtures) > 1 or self.mixture.covariates is not None
        # A compiled function keeps its arguments and results in storage of its own.
        self._lock = threading.RLock()

    def on(self, model: pm.Model) -> "CompiledModel":
        """The same, with the data and labels of a model that has the same fingerprint."""
        other = copy(self)
        other.model = model
        return other

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Hold the compiled functions for this thread."""
        # Overflow far from the data is expected, and handled where it happens.
        with self._lock, np.errstate(all="ignore"):
            self.mixture.parameters.check_shapes()
            yield

    def read(self, data: Any = None, frequencies: Any = None) -> Data:
        """The given data, or else the model's current observed values, checked and tabulated."""
        with self._lock:
            return read_data(self.model, self.mixtures, data, frequencies, self.first.density)

    def sample(self, data: Any = None, frequencies: Any = None) -> Sample:
        """The same for a call that needs a single table, and not yet tabulated."""
        if self.has_groups:
            names = listing(repr(each.name) for each in self.mixtures)
            raise UnsupportedModelError(
                f"This call needs a single table, but the model has one for each group of {names}. "
                "Fit each model with dm.fit, and rank the fits with dm.compare."
            )
        values = own_values(self.model, self.mixture) if data is None else data
        return check_sample(self.mixture.name, values, frequencies, self.mixture.kind)

    def prepare(self, groups: Sequence[Group], initial: Array | None = None) -> Problem:
        """The problem for these tables. `initial` is a point known to be worth trying."""
        if not self.has_groups:
            return replace(self.first, density=groups[0].density).prepare(groups[0].table, initial)
        initial = self.mixture.parameters.initial_vector() if initial is None else initial
        return prepare_groups(self.variables, groups, initial)

    def own_problem(self) -> Problem:
        """The problem for the model's current observed values."""
        return self.prepare(self.read().groups)

    def estimate(self, data: Data, options: FitOptions) -> Fitted:
        """The minimum of D, and all that is known of it."""
        rest = self.step, self.quantities(data), options, name_of(self.divergence)
        fitted = estimate(self.mixture, partial(self.prepare, data.groups), *rest)
        if self.first.is_likelihood or self.first.density != "auto":
            return fitted
        # One light component can be sparse in a table that is dense as a whole.
        groups = [
            group._replace(density=usual_kernel(group.table.values.ndim == 1))
            if unseen_share(each)
            else group
            for group, each in zip(data.groups, fitted.groups, strict=True)
        ]
        if any(each.density != "auto" for each in groups):
            return estimate(self.mixture, partial(self.prepare, groups), *rest)
        return fitted

    def fit(self, data: Data, options: FitOptions) -> Result:
        """The whole fit, with its warnings."""
        with self.in_use():
            fitted = self.estimate(data, options)
            warn_about(self.mixture, fitted, self.naming(), robust=not self.first.is_likelihood)
            return self.result(fitted, data)

    def quantities(self, data: Data | Sample) -> Evaluate:
        """Maps parameter vectors to the variables that a result reports."""
        return partial(self._quantities.evaluate, samples=_samples(data))

    def result(self, fitted: Fitted, data: Data | Sample) -> Result:
        """Lay a fit out for the user."""
        compiled, samples = self.first.function, _samples(data)
        settings: dict[str, str | float] = {
            "divergence": name_of(self.divergence),
            "empty_cell_weight": compiled.empty_cost,
            "density": fitted.density.name,
            "bandwidth": fitted.density.bandwidth,
            "algorithm": self.algorithm,
            "backend": compiled.backend,
        }
        if isinstance(data, Data) and self.has_groups:
            tables = grouped_tables(fitted.groups, compiled.empty_cost, data)
        else:
            tables = {
                "cells": cells_group(fitted.groups[0], compiled.empty_cost, samples[0].values)
            }
        observed: dict[str, Array] = {}
        for mixture, sample in zip(self.mixtures, samples, strict=True):
            observed |= self._observed_data(mixture, sample)
        constant = constant_data(self.model)
        return build_result(fitted, self.naming(), settings, tables, observed, constant)

    def naming(self) -> Naming:
        """The model's current dims and coords."""
        parameters = self.mixture.parameters
        free_names = [variable.name for variable in parameters.variables]
        layout = list(zip(parameters.names, free_names, parameters.shapes, strict=True))
        return Naming(self.model.named_vars_to_dims, self.model.coords, layout)

    def _observed_data(self, mixture: Mixture, sample: Sample) -> dict[str, Array]:
        observed = self.model.named_vars[mixture.observed.name]
        name, shape = mixture.name, current_value(data_source(self.model, observed)).shape
        if sample.frequencies is not None:
            return {name: sample.values, f"{name}_frequency": sample.frequencies}
        if sample.values.ndim > 1:
            return {name: sample.values}
        return {name: sample.values.reshape(shape if sample.values.size == np.prod(shape) else -1)}


def _samples(data: Data | Sample) -> list[Sample]:
    return data.samples if isinstance(data, Data) else [data]


def estimate(
    mixture: Mixture,
    prepare: Callable[[Array | None], Problem],
    step: Step,
    quantities: Evaluate,
    options: FitOptions,
    divergence_name: str,
) -> Fitted:
    """Find the minimum of D and everything that a result says about it.

    `prepare` makes the problem, given a point that is worth trying.
    """
    # Separate streams, so that the draws do not depend on how many starts were made.
    seeds = np.random.default_rng(options.random_seed).integers(2**31, size=3)
    given = _given_starts(mixture, options, int(seeds[0]))
    problem = prepare(given[0] if given else None)
    for x, group in product(given if options.initvals else [], problem.groups):
        if np.isnan(group.subsample.model_at(x).log_joint).all(axis=0).any():
            name = group.mixture.name
            raise ValueError(f"initvals give {name!r} invalid parameters. Correct them.")
    with Progress(options.progressbar) as progress:
        rng = np.random.default_rng(seeds[1])
        solution = search(problem, given, step, options, rng, progress, divergence_name)
    return conclude(problem, solution, quantities, options.draws, np.random.default_rng(seeds[2]))


def _given_starts(mixture: Mixture, options: FitOptions, seed: int) -> list[Array]:
    """The user's own starts: `initvals`, or else the `initval`s written in the model."""
    parameters = mixture.parameters
    vectors = [parameters.initial_vector(each, seed) for each in options.initvals]
    if not vectors and parameters.has_own_initvals:
        return [parameters.initial_vector(seed=seed)]
    return vectors
