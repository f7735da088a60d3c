"""Derives the log-space form of a user's divergence from its generator alone."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import EPS
from pymc_dm.backends.functions import interpret
from pymc_dm.divergences.base import Divergence, LogForm, Masses

# Below this log u, delta = u - 1 no longer holds u to any useful precision.
_LOG_SMALLEST = -30.0
# The generator is evaluated up to the first of these log u at which it is still finite.
_LOG_LARGEST = (100.0, 50.0, 25.0, 12.0, 6.0)


class DerivedForm(LogForm):
    """A generator, calibrated, and continued as a power law beyond where it can be evaluated.

    The continuation is exact in the limit for every family whose A(u) / u tends to zero, to a
    constant or to a power of u, so an outlier of any size gets its right value and gradient.
    """

    def __init__(self, divergence: Divergence) -> None:
        self._divergence = divergence
        self._name = type(divergence).__name__
        delta = pt.dvector("delta")
        self._evaluate = interpret([delta], self._uncalibrated(delta))

        self._origin = [np.float64(value[0]) for value in self._evaluate([0.0])]
        if not (np.isfinite(self._origin).all() and self._origin[2] > 0):
            raise ValueError(
                f"{self._name}.generator must have a finite, positive second derivative at "
                f"delta = 0; it has {self._origin[2]}."
            )
        self._evaluate = interpret([delta], self._calibrated(delta))
        self._log_largest = next((at for at in _LOG_LARGEST if self._is_finite(at)), 6.0)
        self._check_convex()
        self._fit_tail()

    def _uncalibrated(self, delta: TensorVariable) -> list[TensorVariable]:
        """G and its first two derivatives, as the user wrote it."""
        derivatives = [pt.as_tensor(self._divergence.generator(delta))]
        if derivatives[0].ndim != delta.ndim:
            raise ValueError(f"{self._name}.generator must return one value for each delta.")
        for _ in range(2):
            derivatives.append(pt.grad(derivatives[-1].sum(), delta, disconnected_inputs="ignore"))
        return derivatives

    def _calibrated(self, delta: TensorVariable) -> list[TensorVariable]:
        """The same with G = G' = 0 and G'' = 1 at zero, which leaves the minimiser alone."""
        level, tilt, bend = self._origin
        value, first, second = self._uncalibrated(delta)
        return [(value - level - tilt * delta) / bend, (first - tilt) / bend, second / bend]

    def _is_finite(self, log_u: float) -> bool:
        return bool(np.isfinite(self._evaluate([math.expm1(log_u)])).all())

    def _check_convex(self) -> None:
        delta = np.expm1(np.linspace(-6, 6, 241))
        value, first, second = self._evaluate(delta)
        bad = ~(np.isfinite(value) & np.isfinite(first) & (second >= -1e-9))
        if bad.any():
            raise ValueError(
                f"{self._name}.generator must be finite and convex for delta > -1, or the "
                f"fit may not lower the divergence; it is not at delta = {delta[bad][0]:.3g}."
            )

    def _fit_tail(self) -> None:
        """At the largest usable u, measure G / u, its slope A / u, and that slope's growth."""
        u = math.exp(self._log_largest)
        value, first, second = (np.float64(each[0]) for each in self._evaluate([u - 1]))
        self._tail_level, self._tail_slope = value / u, first - value / u
        self._tail_rate = np.float64(0)
        magnitude = abs(first) + abs(self._origin[1] / self._origin[2])
        if abs(self._tail_slope) <= 64 * EPS * magnitude:
            self._tail_slope = np.float64(0)
        elif abs(rate := u * second / self._tail_slope - 1) > 1e-9:
            self._tail_rate = rate

    def _within_range(self, log_u: TensorVariable) -> list[TensorVariable]:
        delta = pt.expm1(pt.clip(log_u, _LOG_SMALLEST, self._log_largest))
        return [1 + delta, *self._calibrated(delta)]

    def _beyond(self, log_u: TensorVariable) -> TensorVariable:
        return pt.maximum(log_u - self._log_largest, 0)

    def _terms(self, masses: Masses) -> tuple[TensorVariable, TensorVariable]:
        log_u = masses.log_u
        u, value, first, _ = self._within_range(log_u)
        adjustment = u * first - value
        at_zero = np.float64(self._at_empty_cell())
        if np.isfinite(at_zero):
            # Near u = 0, G(u) - G(0) is a power of u, fixed by its value and slope at the edge.
            u_edge = math.exp(_LOG_SMALLEST)
            edge, slope, _ = (np.float64(each[0]) for each in self._evaluate([u_edge - 1]))
            rate = u_edge * slope / (edge - at_zero) if edge != at_zero else np.float64(1)
            fade = pt.exp(np.clip(rate, 0.01, 1) * pt.minimum(log_u - _LOG_SMALLEST, 0))
            value = at_zero + (value - at_zero) * fade
            adjustment = (adjustment + at_zero) * fade - at_zero

        beyond, rate = self._beyond(log_u), self._tail_rate
        growth = beyond if rate == 0 else pt.expm1(rate * beyond) / rate
        tail_value = self._tail_level + self._tail_slope * growth
        tail_adjustment = self._tail_slope * pt.exp(rate * beyond)
        return (
            pt.switch(beyond > 0, masses.g * tail_value, masses.f * value),
            pt.switch(beyond > 0, masses.g * tail_adjustment, masses.f * adjustment),
        )

    def _adjustment_slope(self, log_u: TensorVariable) -> TensorVariable:
        u, _, _, second = self._within_range(log_u)
        beyond, rate = self._beyond(log_u), self._tail_rate
        tail = self._tail_slope * (1 + rate) * pt.exp(rate * beyond)
        return pt.switch(beyond > 0, tail, u * second)

    def _at_empty_cell(self) -> float:
        (exact, far, middle, near), _, _ = self._evaluate(
            [-1, *(2.0 ** np.array([-32, -42, -52]) - 1)]
        )
        if not np.isnan(exact):
            return float(exact)
        # 0 log 0 and its like have a limit, which Aitken's extrapolation finds if it is finite.
        first, second = middle - far, near - middle
        if abs(second) <= 1e-12 * abs(near):
            return float(near)
        if not abs(second) < 0.9 * abs(first):
            return math.inf
        return float(near + second**2 / (first - second))
