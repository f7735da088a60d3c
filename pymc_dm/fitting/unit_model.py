"""A model whose rows share a latent value, read and compiled, from data to a result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_dm.arguments import FitOptions, one_of
from pymc_dm.arrays import Array
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.data.units import UnitData, read_units
from pymc_dm.divergences.resolve import log_form
from pymc_dm.errors import DataWarning, InvalidDataError, UnsupportedModelError, listing, warn
from pymc_dm.fitting.compiled import Compiled
from pymc_dm.inference.delta import Evaluate
from pymc_dm.inference.quantities import Quantities
from pymc_dm.inference.unit_fit import UnitFit, conclude_units
from pymc_dm.latent.binding import bind
from pymc_dm.latent.criterion import Criterion
from pymc_dm.latent.design import Design, check_units_seen
from pymc_dm.latent.search import Found, Search
from pymc_dm.model.conditional import Conditional
from pymc_dm.model.ties import checked_marginalize, read_ties
from pymc_dm.objective.row_loss import RowLoss
from pymc_dm.solver.progress import Progress


class Units(NamedTuple):
    """A model bound to its data."""

    # The plain likelihood, with any prior.
    criterion: Criterion
    base_point: Array
    design: Design

    def under(self, design: Design) -> "Units":
        """The same units, counted otherwise."""
        structure = replace(self.criterion.structure, weights=design.weights)  # type: ignore[type-var]
        return Units(replace(self.criterion, structure=structure), self.base_point, design)


class UnitModel(Compiled):
    """What a `DMFit` holds for such a model."""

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
        marginalize: object = False,
        for_sampling: bool = False,
    ) -> None:
        super().__init__(divergence, model, backend, priors)
        self.marginalize = checked_marginalize(marginalize)
        self.ties = ties = read_ties(self.model, self.marginalize)
        where = "where rows share a latent value or vectors have missing entries,"
        self.density = one_of(f"density, {where}", density, ("auto", "rows"))
        self.algorithm = one_of(f"algorithm, {where}", algorithm, ("auto",))
        self._check_model(for_sampling=for_sampling)
        self.soften = RowLoss.of(log_form(self.divergence)).softened
        self.parameters = parameters = ties.parameters
        self._quantities = Quantities([], parameters)
        self.conditional = Conditional(ties, backend)
        self.backend_used = self.conditional.backend
        self.log_prior = self._compiled_prior()

    def read(
        self, data: Any = None, frequencies: Any = None, weights: Any = None, clusters: Any = None
    ) -> UnitData:
        """The given data, or else the model's current observed values, checked."""
        self._check_design(has_design=not (weights is None and clusters is None))
        return read_units(self.model, self.ties, data, frequencies, weights, clusters)

    def prepare(
        self, data: UnitData, initial: Array | None = None, *, drops_empty: bool = False
    ) -> Units:
        """Bind it to data. `initial` is a point known to be worth trying."""
        initial = self.parameters.initial_vector() if initial is None else initial
        family, base_point, is_impossible = bind(self.conditional, data.values, initial)
        self._check_possible(data, is_impossible)
        has_impossible = any(each.any() for each in is_impossible)
        as_given = family.with_values(data.values) if has_impossible else family
        design = Design.of(as_given, data)
        if not data.is_left_out.any():
            check_units_seen(as_given, drops_empty=drops_empty or not self.ties.latents)
        return Units(Criterion.plain(family, design.weights, self.log_prior), base_point, design)

    def search(self, units: Units, options: FitOptions, given: list[Array], seed: int) -> Found:
        """The maxima that the given starts lead to, and as many others as the options ask for."""
        with Progress(options.progressbar) as progress:
            progress.stage("Trying starts", None)
            search = Search(units.criterion, units.base_point, is_robust=not self.is_likelihood)
            found = search.run(given, options.starts, np.random.default_rng(seed), progress.advance)
        if not found.maxima:
            raise UnsupportedModelError(
                f"The likelihood of {listing(repr(each.name) for each in self.ties.outcomes)} is "
                "zero or invalid from every start. Check the parameters, or pass `initvals`."
            )
        return found

    def estimate(
        self, data: UnitData, options: FitOptions, *, drops_empty: bool = False
    ) -> tuple[UnitFit, Units]:
        """The estimate, with all that is known of it."""
        # Separate streams, so that the draws do not depend on how many starts were made.
        seeds = np.random.default_rng(options.random_seed).integers(2**31, size=3).tolist()
        given = self.given_starts(options, seeds[0])
        units = self.prepare(data, given[0] if given else None, drops_empty=drops_empty)
        found, rng = self.search(units, options, given, seeds[1]), np.random.default_rng(seeds[2])
        fit = conclude_units(found, self.soften, units.design, self.quantities(data), options, rng)
        return fit, units

    def quantities(self, data: UnitData) -> Evaluate:
        """Maps parameter vectors to the variables that a result reports, the effects apart."""
        return partial(self._quantities.evaluate, samples=[], given=data.given)

    def _check_possible(self, data: UnitData, is_impossible: list[Array]) -> None:
        for outcome, values, mask in zip(
            self.ties.outcomes, data.values, is_impossible, strict=True
        ):
            if not mask.any():
                continue
            seen = (
                f"{mask.sum()} value(s) of {outcome.name!r} have probability zero under the model "
                f"({listing(np.unique(values[mask], axis=0))})"
            )
            if self.is_likelihood:
                raise InvalidDataError(f"{seen}. Make them NaN, or use a robust divergence.")
            warn(
                f"{seen}, and count as outliers of weight 0. If they are codes for missing data, "
                "make them NaN.",
                DataWarning,
            )
