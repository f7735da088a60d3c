"""What a model that was read and compiled holds, whether or not its rows are independent."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Self

import numpy as np
import pymc as pm

from pymc_dm.arguments import FitOptions, one_of, true_or_false
from pymc_dm.arrays import Array
from pymc_dm.backends.functions import BACKENDS, Function, compile_for
from pymc_dm.divergences.base import empty_cell_cost
from pymc_dm.divergences.resolve import as_divergence, is_likelihood, log_form, name_of, signature
from pymc_dm.errors import listing, warn
from pymc_dm.model.bambi import warn_if_centred
from pymc_dm.model.given import given_model
from pymc_dm.model.naming import Naming
from pymc_dm.model.observations import as_if_set
from pymc_dm.model.parameters import Parameters
from pymc_dm.objective.prior import log_prior_graph
from pymc_dm.results.container import check_storable


class Compiled:
    """What a `DMFit` holds. Use its parts only inside `in_use`."""

    # Each kind sets these as it reads the model.
    parameters: Parameters
    algorithm: str
    backend_used: str

    def __init__(
        self, divergence: object, model: pm.Model | None, backend: str, priors: bool
    ) -> None:
        self.priors = true_or_false("priors", priors)
        self.divergence = as_divergence(divergence)
        self.backend = one_of("backend", backend, BACKENDS)
        self.model = pm.modelcontext(given_model(model))
        self.is_likelihood = is_likelihood(self.divergence)
        self.empty_cost = empty_cell_cost(self.divergence, log_form(self.divergence))
        self.signature = signature(self.divergence)
        # A compiled function keeps its arguments and results in storage of its own.
        self._lock = threading.RLock()
        self._given: Mapping[str, Array] = {}

    def _check_model(self, *, for_sampling: bool) -> None:
        """Call this once the model is read, so that one that is refused gives no warnings."""
        if self.model.potentials and not (self.priors or for_sampling):
            warn(
                f"The Potential {listing(repr(each.name) for each in self.model.potentials)} is "
                "not part of the divergence. Like a prior, it only chooses between equivalent "
                "labellings, so the estimate is biased if it holds data, such as censored rows. "
                "Pass priors=True to include it.",
                UserWarning,
            )
        check_storable(self.model)
        warn_if_centred(self.model)

    def _compiled_prior(self) -> Function | None:
        if not self.priors:
            return None
        graphs = log_prior_graph(self.parameters, jacobian=False)
        return compile_for(self.backend_used, [self.parameters.vector], graphs)[0]

    def _check_design(self, *, has_design: bool) -> None:
        if self.priors and has_design:
            raise ValueError(
                "priors=True takes its covariance from the posterior of independent, unweighted "
                "rows or units, so it cannot take weights or clusters. Leave out one or the other."
            )

    def _copy(self) -> Self:
        return copy(self)

    def on(self, model: pm.Model) -> Self:
        """The same, with the data and labels of a model that has the same fingerprint."""
        other = self._copy()
        other.model = model
        return other

    def with_data(self, given: Mapping[str, Array]) -> Self:
        """The same, with these values in place of the model's own pm.Data while it is `in_use`."""
        other = self._copy()
        other._given = given
        return other

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Hold the compiled functions for this thread."""
        # Overflow far from the data is expected, and handled where it happens.
        with self._lock, np.errstate(all="ignore"), as_if_set(self.parameters.model, self._given):
            self.parameters.check_shapes()
            yield

    def given_starts(self, options: FitOptions, seed: int) -> list[Array]:
        """The user's own starts: `initvals`, or else the `initval`s written in the model."""
        vectors = [self.parameters.initial_vector(each, seed) for each in options.initvals]
        if not vectors and self.parameters.has_own_initvals:
            return [self.parameters.initial_vector(seed=seed)]
        return vectors

    def naming(self) -> Naming:
        """The model's current dims and coords."""
        parameters = self.parameters
        free_names = [variable.name for variable in parameters.variables]
        layout = list(zip(parameters.names, free_names, parameters.shapes, strict=True))
        return Naming(dict(self.model.named_vars_to_dims), self.model.coords, layout)

    def settings(self) -> dict[str, str | float]:
        """The attributes that every result records."""
        return {
            "divergence": name_of(self.divergence),
            "generator_values": self.signature,
            "empty_cell_weight": self.empty_cost,
            "priors": int(self.priors),
            "algorithm": self.algorithm,
            "backend": self.backend_used,
        }
