"""Refits a model of units from a fit nearby, to a part of its data or to a resample."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.units import UnitData
from pymc_dm.density.background import THIN
from pymc_dm.errors import held_warnings
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.unit_model import UnitModel, Units
from pymc_dm.latent.contamination import Contamination, for_estimate
from pymc_dm.latent.criterion import State
from pymc_dm.latent.design import Design
from pymc_dm.latent.estimate import refined
from pymc_dm.latent.labels import Relabeller
from pymc_dm.latent.maxima import Climber, Maximum
from pymc_dm.latent.quadrature import Normals
from pymc_dm.objective.scales import Scales
from pymc_dm.optimise.loop import Run

# What a refit may leave to gain in log-likelihood, and its most steps.
_GAIN, _STEPS = 1e-5, 300


@dataclass(frozen=True)
class Origin:
    """A fit to start from, which another process can take. Use it inside `compiled.in_use`."""

    spec: ModelSpec
    data: UnitData
    design: Design
    scales: Scales
    x: Array
    normals: list[Normals]

    @property
    def compiled(self) -> UnitModel:
        with held_warnings():
            return self.spec.of_units.with_data(self.data.given)

    def units(self) -> Units:
        with held_warnings():
            units = self.compiled.prepare(self.data, self.x, drops_empty=True).under(self.design)
        return units._replace(criterion=replace(units.criterion, scales=self.scales))

    def state(self, units: Units) -> State:
        """The plain likelihood of these units at the fit, on the fit's own nodes."""
        held = replace(units.criterion, n_rounds=0)
        return held(self.x, replace(held(self.x, with_gradient=False), normals=self.normals))

    def climbed(self, units: Units) -> Maximum:
        """The nearest maximum on these units, with its noise found afresh."""
        plain, is_robust = units.criterion, not self.compiled.is_likelihood
        noise = Contamination(plain.family, units.base_point)
        guess = replace(plain, row_noise=noise.guess(THIN) if is_robust else None)
        climber = Climber(plain, noise, is_robust)
        return climber.climb(guess, Run.starting(self.state(units)), has_noise=is_robust)

    def refit(self, units: Units, relabeller: Relabeller) -> tuple[State, bool, bool]:
        """The estimate with this fit's labels, and whether it converged, and collapsed."""
        maximum = self.climbed(units)
        criterion = for_estimate(maximum.criterion, self.compiled.soften)
        run = maximum.run.restarted(criterion(maximum.at.x, maximum.at))
        criterion, run, _ = refined(criterion, run, _GAIN, _STEPS)
        shares = criterion(self.x, run.at, with_gradient=False).posterior.shares
        at = relabeller.aligned(criterion, run.at, shares * units.design.weights)
        return at, at.value < np.inf and len(run.history) <= _STEPS, bool(maximum.collapsed.any())

    def relabeller(self, units: Units) -> Relabeller:
        return Relabeller(units.criterion, self.state(units))


def with_outcomes(units: Units, values: list[Array]) -> Units:
    """The same units, where these are what was seen."""
    family = units.criterion.family.with_values(values)
    return units._replace(criterion=replace(units.criterion, family=family))
