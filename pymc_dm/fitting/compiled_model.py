"""One model, read and compiled, from data to a minimum, for every public call."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
import pymc as pm

from pymc_dm.arguments import FitOptions, one_of
from pymc_dm.arrays import Array
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.data.groups import Data, Group
from pymc_dm.data.read import read_data
from pymc_dm.data.table import is_sparse
from pymc_dm.density.choice import check_option
from pymc_dm.divergences.resolve import name_of
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, held_warnings
from pymc_dm.fitting.compiled import Compiled
from pymc_dm.inference.conclude import conclude
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.non_centred import warn_if_non_centred
from pymc_dm.inference.quantities import Quantities
from pymc_dm.model.naming import Naming
from pymc_dm.model.reader import read_mixtures
from pymc_dm.model.sparsity import expects_empty
from pymc_dm.optimise.steps import STEPS
from pymc_dm.solver.budget import Budget
from pymc_dm.solver.growth import grow, prior_in_use
from pymc_dm.solver.multistart import Multistart
from pymc_dm.solver.prepare import CompiledVariable, prepare, resmoothed
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.search import Found, search


class CompiledModel(Compiled):
    """What a `DMFit` holds for independent rows."""

    marginalize = False

    @builds_graphs
    def __init__(
        self,
        divergence: object,
        *,
        model: pm.Model | None,
        density: object = "auto",
        algorithm: str = "auto",
        backend: str = "auto",
        priors: bool = False,
        for_sampling: bool = False,
    ) -> None:
        super().__init__(divergence, model, backend, priors)
        # With a prior, a kernel would understate the data's evidence, and rows take its place.
        self._avoids_kernels = self.priors or for_sampling
        self.algorithm = one_of("algorithm", algorithm, STEPS)
        self.step = STEPS[algorithm]
        self.mixtures = mixtures = read_mixtures(self.model)
        for each in mixtures:
            self.density: Any = check_option(
                density, each.name, each.kind, likelihood=self.is_likelihood
            )
        if priors and not isinstance(self.density, str):
            raise ValueError(
                "A kernel flattens the divergence, and would give the priors too much weight. With "
                "priors=True, use density='auto' or 'rows'."
            )
        self._check_model(for_sampling=for_sampling)
        self._quantities = Quantities(mixtures, mixtures[0].parameters)
        self.variables = [CompiledVariable.of(each, self.divergence, backend) for each in mixtures]
        # What this says of the parameters holds for every observed variable.
        self.mixture, self.parameters = mixtures[0], mixtures[0].parameters
        self._default: tuple[list[Group], Problem] | None = None
        self.is_upper_bound = (
            self.density in ("auto", "rows")
            and len(mixtures) == 1
            and not for_sampling
            and expects_empty(self.mixture)
        )
        by_rows = self.is_upper_bound or self._starts_by_rows()
        functions = [each.on_rows() if by_rows else each.on_cells() for each in self.variables]
        self.backend_used = functions[0].backend
        self.log_prior = self._compiled_prior()

    def _starts_by_rows(self) -> bool:
        """Whether the model's own data are fitted by rows. Other data compile what they need."""
        first, *others = self.mixtures
        if not (others or first.covariates or first.kind.dimension or self._avoids_kernels):
            return bool(self.density == "rows")
        with (
            suppress(InvalidDataError, UnsupportedModelError),
            held_warnings(),
            np.errstate(all="ignore"),
        ):
            return bool(self.read().groups[0].density == "rows")
        return False

    def _copy(self) -> Self:
        other = copy(self)
        other._default = None
        return other

    def with_first(self, k: int) -> "CompiledModel":
        """The same, as a fit that grew to `k` components left it."""
        other = copy(self)
        other.variables = [self.variables[0].first(k)]
        other.log_prior = prior_in_use(other.variables[0], self.log_prior)
        return other

    def read(
        self, data: Any = None, frequencies: Any = None, weights: Any = None, clusters: Any = None
    ) -> Data:
        """The given data, or else the model's current observed values, checked and tabulated."""
        with self._lock:
            found = read_data(
                self.model,
                self.mixtures,
                data,
                frequencies,
                self.density,
                priors=self.priors,
                weights=weights,
                clusters=clusters,
            )
        self._check_design(has_design=found.has_design)
        # A kernel would take one row of great weight for a peak in the density.
        is_weighted = found.samples[0].weights is not None
        avoids_kernels = is_weighted or (self._avoids_kernels and not self.is_likelihood)
        if avoids_kernels and self.density == "auto":
            is_dense = (
                self.mixtures[g.variable].kind.discrete and not is_sparse(g.table)
                for g in found.groups
            )
            return found if all(is_dense) else found.by_rows(self.mixtures)
        return found

    def prepare(
        self, groups: Sequence[Group], initial: Array | None = None, *, is_near: bool = False
    ) -> Problem:
        """The problem for these tables. `initial` is a point known to be worth trying."""
        return prepare(self.variables, groups, initial, is_near=is_near).with_prior(self.log_prior)

    def estimate(self, data: Data, options: FitOptions) -> tuple[Fitted, Data]:
        """The minimum of D with all that is known of it, and the data as they were fitted."""
        # Separate streams, so that the draws do not depend on how many starts were made.
        seeds = np.random.default_rng(options.random_seed).integers(2**31, size=3)
        given, found = self.given_starts(options, int(seeds[0])), None
        with Progress(options.progressbar) as progress:
            if self.is_upper_bound and options.starts != len(given):
                rows, rng = data.by_rows(self.mixtures), np.random.default_rng(seeds[1])
                budget = Budget(options.tol, options.maxiter)
                found = grow(self.variables[0], rows.groups, self.log_prior, budget, rng, progress)
                data = data if found is None else rows
            groups = None if found else data.groups
            while groups:
                problem = self.prepare(groups, given[0] if given else None)
                _check_starts(problem, given if options.initvals else [])
                found = self.search(
                    problem, given, options, np.random.default_rng(seeds[1]), progress
                )
                groups = (
                    None
                    if self.is_likelihood
                    else resmoothed(groups, found.problem, found.solution)
                )
                if groups and (self._avoids_kernels or data.samples[0].weights is not None):
                    groups = (data := data.by_rows(self.mixtures)).groups
        assert found is not None
        return self.conclude(found, data, options.draws, np.random.default_rng(seeds[2])), data

    def conclude(self, found: Found, data: Data, draws: int, rng: np.random.Generator) -> Fitted:
        if self.priors:
            warn_if_non_centred(found.problem, found.solution.run.at.x)
        return conclude(
            found, self.quantities(data), draws, rng, is_likelihood=self.is_likelihood, data=data
        )

    def default_problem(self) -> Problem:
        """The problem of the model's own data, with a default fit's bandwidth and noise."""
        groups = self.read().groups
        if self._default is None or not _are_equal(self._default[0], groups):
            problem = self.prepare(groups)
            if not problem.is_piloted:
                return problem
            options, rng = FitOptions(), np.random.default_rng(0)
            given = self.given_starts(options, 0)
            self._default = (
                groups,
                self.search(problem, given, options, rng, Progress(False)).problem,
            )
        return self._default[1]

    def search(
        self,
        problem: Problem,
        given: list[Array],
        options: FitOptions,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Found:
        """The search that the user's options ask for."""
        budget = Budget(
            options.tol, options.maxiter, options.starts, keeps_starts=options.starts == len(given)
        )
        multistart, name = (
            Multistart(problem, budget, self.step, progress),
            name_of(self.divergence),
        )
        if not problem.has_prior or budget.keeps_starts:
            return search(multistart, given, rng, name)
        # Priors can put the mode where no partition of the data leads, or prefer other labels.
        usual = [] if options.starts else [self.mixture.parameters.initial_vector()]
        found = search(multistart, given + usual, rng, name)
        x = found.problem.labelled(found.solution.run.at.x)
        if np.array_equal(x, found.solution.run.at.x):
            return found
        again = replace(multistart, budget=budget._replace(starts=1, keeps_starts=True))
        relabelled = search(again, [x], rng, name)
        return relabelled._replace(ranked=[*relabelled.ranked[:1], *found.ranked[1:]])

    def quantities(self, data: Data) -> Evaluate:
        """Maps parameter vectors to the variables that a result reports."""
        return partial(self._quantities.evaluate, samples=data.samples, given=data.given)

    def naming(self) -> Naming:
        """A result has each observation as a row, even where the model has it as a column."""
        dims = self.model.named_vars_to_dims
        names = [e.name for e in self.mixtures if e.kind.is_transposed and e.name in dims]
        return super().naming().updated({name: dims[name][::-1] for name in names}, None)


def _check_starts(problem: Problem, starts: list[Array]) -> None:
    for x, part in product(starts, problem.parts):
        if np.isnan(part.subsample.model_at(x).log_joint).all(axis=0).any():
            name = part.mixture.name
            raise ValueError(f"initvals give {name!r} invalid parameters. Correct them.")


def _are_equal(first: Sequence[Group], second: Sequence[Group]) -> bool:
    ours, theirs = (
        [a for g in each for a in (g.inputs, g.table.values, g.table.counts, g.table.covariates)]
        for each in (first, second)
    )
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))  # type: ignore[arg-type]
