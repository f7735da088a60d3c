"""One model, read and compiled, from checked data to a result, for every public call."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_dm.arguments import FitOptions, one_of
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import BACKENDS
from pymc_dm.cell_table import cells_group
from pymc_dm.checks import unseen_share, warn_about
from pymc_dm.density.choice import check_option, usual_kernel
from pymc_dm.density.data import Sample, check_sample
from pymc_dm.density.table import tabulate
from pymc_dm.divergences.base import empty_cell_cost
from pymc_dm.divergences.resolve import as_divergence, is_likelihood, log_form, name_of
from pymc_dm.errors import DataWarning, warn
from pymc_dm.estimation import estimate
from pymc_dm.fitted import Fitted
from pymc_dm.inference.delta import Evaluate
from pymc_dm.mixture.observations import constant_data, current_value, data_source
from pymc_dm.mixture.quantities import Quantities
from pymc_dm.mixture.reader import read_mixture
from pymc_dm.naming import Naming
from pymc_dm.objective_graph import CompiledObjective
from pymc_dm.problem import Method, Problem
from pymc_dm.results import Result, build_result
from pymc_dm.solver.steps import STEPS


class Engine:
    """What a `DMFit` holds. Use its parts only inside `in_use`."""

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
        self.model = pm.modelcontext(model)
        if not isinstance(self.model, pm.Model):
            raise TypeError(f"model must be a pm.Model; got {type(model).__name__}.")
        self.mixture = mixture = read_mixture(self.model)
        likelihood = is_likelihood(self.divergence)
        density = check_option(density, mixture.name, mixture.kind, likelihood=likelihood)
        self._quantities = Quantities(mixture)
        form = log_form(self.divergence)
        compiled = CompiledObjective(mixture, form, empty_cell_cost(self.divergence, form), backend)
        self.method = Method(mixture, compiled, density, likelihood)
        # A compiled function keeps its arguments and results in storage of its own.
        self._lock = threading.RLock()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Hold the compiled functions for this thread."""
        # Overflow far from the data is expected, and handled where it happens.
        with self._lock, np.errstate(all="ignore"):
            self.mixture.parameters.check_shapes()
            yield

    def sample(self, data: Any = None, frequencies: Any = None) -> Sample:
        """The given data, or else the model's current observed values, checked."""
        mixture = self.mixture
        if data is None:
            if mixture.n_imputed:
                name = mixture.name.removesuffix("_observed")
                warn(f"Dropped {mixture.n_imputed} missing value(s) of {name!r}.", DataWarning)
            # The reader has made sure that all of them share one distribution.
            data = current_value(data_source(self.model, mixture.observed))
            data = data.reshape(-1) if mixture.kind.dimension is None else data
        return check_sample(mixture.name, data, frequencies, mixture.kind)

    def read(self, data: Any = None, frequencies: Any = None) -> Sample:
        """What `fit` takes, from what the user gave."""
        return self.sample(data, frequencies)

    def own_problem(self) -> Problem:
        """The problem for the model's current observed values."""
        return self.method.pose(tabulate(self.read()))

    def fit(self, sample: Sample, options: FitOptions) -> Result:
        """The whole fit, with its warnings."""
        with self.in_use():
            method, robust = self.method, not self.method.is_likelihood
            rest = tabulate(sample), self.step, self.quantities(sample), options
            fitted = estimate(method, *rest, name_of(self.divergence))
            if robust and method.density == "auto" and unseen_share(self.mixture, fitted):
                # One light component can be sparse in a table that is dense as a whole.
                method = replace(method, density=usual_kernel(self.mixture.kind.dimension is None))
                fitted = estimate(method, *rest, name_of(self.divergence))
            warn_about(self.mixture, fitted, self.naming(), robust=robust)
            return self.result(fitted, sample)

    def quantities(self, sample: Sample) -> Evaluate:
        """Maps parameter vectors to the variables that a result reports."""
        return partial(self._quantities.evaluate, data=sample.values)

    def result(self, fitted: Fitted, sample: Sample) -> Result:
        """Lay a fit out for the user."""
        compiled = self.method.compiled
        settings: dict[str, str | float] = {
            "divergence": name_of(self.divergence),
            "empty_cell_weight": compiled.empty_cost,
            "density": fitted.density.name,
            "bandwidth": fitted.density.bandwidth,
            "algorithm": self.algorithm,
            "backend": compiled.backend,
        }
        observed = self._observed_data(sample)
        constant = constant_data(self.model, self.mixture.observed)
        cells = cells_group(fitted, compiled.empty_cost, sample.values)
        return build_result(fitted, self.naming(), settings, {"cells": cells}, observed, constant)

    def naming(self) -> Naming:
        """The model's current dims and coords."""
        parameters = self.mixture.parameters
        free_names = [variable.name for variable in parameters.variables]
        layout = list(zip(parameters.names, free_names, parameters.shapes, strict=True))
        return Naming(self.model.named_vars_to_dims, self.model.coords, layout)

    def _observed_data(self, sample: Sample) -> dict[str, Array]:
        name = self.mixture.name
        shape = current_value(data_source(self.model, self.mixture.observed)).shape
        if sample.frequencies is not None:
            return {name: sample.values, f"{name}_frequency": sample.frequencies}
        if sample.values.ndim > 1:
            return {name: sample.values}
        return {name: sample.values.reshape(shape if sample.values.size == np.prod(shape) else -1)}
