"""How a divergence weighs a row, and the loss rho whose slope that weight is."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.divergences.base import LogForm, Masses

# Values of log(f / (g - f)). Beyond the ends the weight no longer changes.
_KNOTS = np.concatenate([-np.geomspace(200, 15, 200)[:-1], np.linspace(-15, 40, 2751)])
_STEP = 2.0**-7


class RowLoss:
    """``rho' = W(u) = (A(u) + 1) / u``, as a function of log f, with g - f held."""

    def __init__(self, weight_at: Callable[[Array], Array]) -> None:
        """`weight_at` maps log u to W."""
        self._weights = weights = weight_at(np.logaddexp(0, -_KNOTS))
        # However small a weight is, an absurd value's log-probability could outweigh it.
        weights[0] *= weights[0] >= 1e-3
        self._weight = scipy.interpolate.PchipInterpolator(_KNOTS, weights)
        self._integral = self._weight.antiderivative()
        self._offset = _KNOTS[-1] - self._integral(_KNOTS[-1])

    @classmethod
    def of(cls, form: LogForm) -> "RowLoss":
        log_u = pt.dvector("log_u")
        adjustment = interpret([log_u], [form._terms(Masses(0 * log_u, -log_u))[1]])
        with np.errstate(all="ignore"):
            return cls(lambda at: np.nan_to_num(adjustment(at)[0] + np.exp(-at)).clip(0, 1))

    def softened(self, log_f: Array, log_excess: Array) -> tuple[Array, Array]:
        """rho and W together. Even steps make it several times as quick as either alone."""
        ratio = log_f - log_excess
        place = (np.fmax(ratio, _KNOTS[0]).clip(max=_KNOTS[-1]) - _KNOTS[0]) * (1 / _STEP)
        knot = place.astype(np.intp)
        place -= knot
        weight, rise, excess, slope = (each.take(knot) for each in self._table)
        rise *= place
        rho = np.maximum(log_f, log_excess) + excess + _STEP * place * (slope + rise / 2)
        if self._weights[0]:
            rho += self._weights[0] * (ratio - _KNOTS[0]).clip(max=0)
        return rho, weight + rise

    @cached_property
    def _table(self) -> list[Array]:
        """At even steps: W, its next rise, rho less max(log f, log excess), and its slope."""
        ratios = np.arange(round(_KNOTS[0] / _STEP), round(_KNOTS[-1] / _STEP) + 1) * _STEP
        weights = self.weight(ratios, np.zeros(1))
        rises, slopes = np.diff(weights, append=1), weights - (ratios >= 0)
        return [weights, rises, -_STEP * np.cumsum((slopes + rises / 2)[::-1])[::-1], slopes]

    def weight(self, log_f: Array, log_excess: Array) -> Array:
        """W, which is exactly 1 where there is no noise."""
        ratio = log_f - log_excess
        inside = self._weight(ratio.clip(_KNOTS[0], _KNOTS[-1])).clip(0, 1)
        return np.where(ratio < _KNOTS[-1], inside, 1.0)

    def slope(self, log_f: Array, log_excess: Array) -> Array:
        """The derivative of W in log f."""
        ratio = log_f - log_excess
        inside = ratio.clip(_KNOTS[0], _KNOTS[-1])
        return np.where(ratio == inside, self._weight(inside, nu=1), 0)

    def rho(self, log_f: Array, log_excess: Array) -> Array:
        """It is log f itself where f is far above the noise."""
        ratio = log_f - log_excess
        inside = ratio.clip(_KNOTS[0], _KNOTS[-1])
        beyond = self._weights[0] * (ratio - inside)
        found = log_excess + self._offset + self._integral(inside) + beyond
        return np.where(ratio < _KNOTS[-1], found, log_f)

    def tangent_offset(self, weight: Array, log_excess: Array) -> Array:
        """``rho - W log f`` where the weight is W, which makes the surrogate touch the loss."""
        rising = np.maximum.accumulate(self._weights)
        log_f = log_excess + np.interp(weight, rising, _KNOTS)
        offset = self.rho(log_f, log_excess) - weight * log_f
        return np.where(np.isfinite(log_excess), offset, 0.0)
