"""The built-in divergences, each with its generator and a closed form in log space."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dm.arguments import finite_number
from pymc_dm.divergences.base import Divergence, LogForm, Masses, empty_cell_cost

# exp(1 - u) is exactly zero long before log u reaches this.
_LOG_VANISHED = 10.0


class PowerDivergence(Divergence, LogForm):
    """The power (Cressie-Read) family, with ``A(u) = (u**(1 + alpha) - 1) / (1 + alpha)``.

    Parameters
    ----------
    alpha : float
        0 is Kullback-Leibler, -1/2 is Hellinger and 1 is Pearson's chi-square. Only negative
        values resist outliers.
    empty_cell_weight : float, optional
        See `Divergence`. Required for ``alpha <= -1``.

    Examples
    --------
    >>> idata = dm.fit(dm.PowerDivergence(-0.3), model=model)
    """

    def __init__(self, alpha: float, *, empty_cell_weight: float | None = None) -> None:
        self.alpha = finite_number("alpha", alpha)
        super().__init__(empty_cell_weight=empty_cell_weight)
        empty_cell_cost(self, self)

    def generator(self, delta: TensorVariable) -> TensorVariable:
        alpha, u = np.float64(self.alpha), 1 + delta
        if alpha == 0:
            inside = u * pt.log1p(delta) - delta
        elif alpha == -1:
            inside = delta - pt.log1p(delta)
        else:
            inside = (u ** (1 + alpha) - u) / (alpha * (1 + alpha)) - delta / (1 + alpha)
        return pt.switch(pt.eq(u, 0), np.float64(self._at_empty_cell()), inside)

    def _terms(self, masses: Masses) -> tuple[TensorVariable, TensorVariable]:
        alpha, excess = np.float64(self.alpha), masses.g - masses.f
        if alpha == 0:
            return masses.g * masses.log_u - excess, excess
        power = pt.exp((1 + alpha) * masses.log_g - alpha * masses.log_f)

        def box_cox(mass: TensorVariable, rate: np.float64) -> TensorVariable:
            """``mass (u**rate - 1) / rate``, where ``mass u**rate`` is `power`."""
            if rate == 0:
                return mass * masses.log_u
            exponent = rate * masses.log_u
            return pt.switch(exponent < 1, mass * pt.expm1(exponent), power - mass) / rate

        adjustment = box_cox(masses.f, 1 + alpha)
        # Two equal forms; each divides by a factor that is far from zero where it is used.
        if alpha < -0.25:
            return (adjustment - excess) / alpha, adjustment
        return (box_cox(masses.g, alpha) - excess) / (1 + alpha), adjustment

    def _adjustment_slope(self, log_u: TensorVariable) -> TensorVariable:
        return pt.exp(np.float64(self.alpha) * log_u)

    def _at_empty_cell(self) -> float:
        return 1 / (1 + self.alpha) if self.alpha > -1 else math.inf


CressieRead = PowerDivergence


class _PowerMember(PowerDivergence):
    """A named member of the power family, whose alpha is a class constant."""

    def __init__(self, *, empty_cell_weight: float | None = None) -> None:
        Divergence.__init__(self, empty_cell_weight=empty_cell_weight)


class KL(_PowerMember):
    """Kullback-Leibler, ``G = u log u - u + 1``: maximum likelihood, which is not robust.

    Examples
    --------
    >>> idata = dm.fit(dm.KL(), model=model)
    """

    alpha = 0.0


class Hellinger(_PowerMember):
    """Twice the squared Hellinger distance, ``G = 2 (sqrt(u) - 1)**2``. It resists outliers.

    Examples
    --------
    >>> idata = dm.fit(dm.Hellinger(empty_cell_weight=1), model=model)
    """

    alpha = -0.5


class NED(Divergence, LogForm):
    """The negative exponential disparity, ``G = exp(1 - u) + u - 2``. The default.

    Examples
    --------
    >>> idata = dm.fit(dm.NED(), model=model)
    """

    def generator(self, delta: TensorVariable) -> TensorVariable:
        return pt.expm1(-delta) + delta

    def _terms(self, masses: Masses) -> tuple[TensorVariable, TensorVariable]:
        g, f = masses.g, masses.f
        decay = pt.exp(-pt.expm1(pt.minimum(masses.log_u, _LOG_VANISHED)))
        return f * decay + g - 2 * f, 2 * f - (f + g) * decay

    def _adjustment_slope(self, log_u: TensorVariable) -> TensorVariable:
        capped = pt.minimum(log_u, _LOG_VANISHED)
        return pt.exp(capped - pt.expm1(capped))

    def _at_empty_cell(self) -> float:
        return math.e - 2


class VNED(Divergence, LogForm):
    """The variant negative exponential disparity, ``G = u exp(1 - 1/u) - 2u + 1``.

    It resists outliers, and charges for values that were never seen as the likelihood does.

    Examples
    --------
    >>> idata = dm.fit(dm.VNED(), model=model)
    """

    def generator(self, delta: TensorVariable) -> TensorVariable:
        u = 1 + delta
        return u * pt.exp(delta / u) - 2 * u + 1

    def _terms(self, masses: Masses) -> tuple[TensorVariable, TensorVariable]:
        g, f = masses.g, masses.f
        growth = pt.exp(-pt.expm1(pt.minimum(-masses.log_u, _LOG_VANISHED)))
        return g * growth - 2 * g + f, f * (growth - 1)

    def _adjustment_slope(self, log_u: TensorVariable) -> TensorVariable:
        capped = pt.minimum(-log_u, _LOG_VANISHED)
        return pt.exp(2 * capped - pt.expm1(capped))

    def _at_empty_cell(self) -> float:
        return 1.0


class BlendedHellinger(Divergence, LogForm):
    """The blended-weight Hellinger family, ``G = (u - 1)**2 / (2 (tau sqrt(u) + 1 - tau)**2)``.

    Parameters
    ----------
    tau : float
        From 0 (Pearson's chi-square) through 1/2 (Hellinger) to 1 (Neyman's chi-square).
    empty_cell_weight : float, optional
        See `Divergence`. Required for ``tau = 1``.

    Examples
    --------
    >>> idata = dm.fit(dm.BlendedHellinger(0.7), model=model)
    """

    def __init__(self, tau: float, *, empty_cell_weight: float | None = None) -> None:
        self.tau = finite_number("tau", tau)
        if not 0 <= self.tau <= 1:
            raise ValueError(f"tau must be between 0 and 1; got {tau}.")
        super().__init__(empty_cell_weight=empty_cell_weight)
        empty_cell_cost(self, self)

    def generator(self, delta: TensorVariable) -> TensorVariable:
        tau = np.float64(self.tau)
        return delta**2 / (2 * (tau * pt.sqrt(1 + delta) + 1 - tau) ** 2)

    def _roots(self, log_u: TensorVariable) -> tuple[TensorVariable, ...]:
        """The roots of g and f, in units of the larger, and their blend."""
        root_g, root_f = pt.exp(pt.minimum(log_u, 0) / 2), pt.exp(pt.minimum(-log_u, 0) / 2)
        return root_g, root_f, np.float64(self.tau) * root_g + np.float64(1 - self.tau) * root_f

    def _chi_square(self) -> PowerDivergence:
        """The same divergence for tau = 0 or 1, where the general formula can underflow."""
        return PowerDivergence(1 - 3 * self.tau, empty_cell_weight=1)

    def _terms(self, masses: Masses) -> tuple[TensorVariable, TensorVariable]:
        if self.tau in (0, 1):
            return self._chi_square()._terms(masses)
        root_g, root_f, blend = self._roots(masses.log_u)
        unit = pt.exp(pt.maximum(masses.log_g, masses.log_f))
        residual = (root_g**2 - root_f**2) / blend
        factor = root_f * (root_f + np.float64(1 - self.tau) * residual / 2) / blend
        return unit * residual**2 / 2, unit * residual * factor

    def _adjustment_slope(self, log_u: TensorVariable) -> TensorVariable:
        if self.tau in (0, 1):
            return self._chi_square()._adjustment_slope(log_u)
        tau, rest = np.float64(self.tau), np.float64(1 - self.tau)
        a, b, blend = self._roots(log_u)
        # u G'', expanded into positive terms so that nothing cancels.
        cross = tau * rest * (a**4 + 6 * a**2 * b**2 + b**4)
        return b * (cross + 4 * a * b * ((rest * a) ** 2 + (tau * b) ** 2)) / (4 * a * blend**4)

    def _at_empty_cell(self) -> float:
        return 1 / (2 * (1 - self.tau) ** 2) if self.tau < 1 else math.inf
