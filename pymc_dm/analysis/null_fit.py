"""Minimises D with some quantities held at given values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from pymc_dm.arrays import EPS, Array
from pymc_dm.objective.tangent import Tangent
from pymc_dm.optimise.curvature import along_axes
from pymc_dm.optimise.newton import measured, minimise

# Maps a parameter vector to the restricted quantities and their Jacobian.
Restriction = Callable[[Array], tuple[Array, Array]]


class Surface:
    """D as a function of the coordinates that a restriction leaves free.

    The others are solved for, so any Deterministic can be restricted. It works along the axes of
    the scales, so that a coefficient which is moved takes its intercept with it.
    """

    def __init__(
        self,
        divergence: Callable[[Array], Tangent],
        restriction: Restriction,
        at: Tangent,
        unit: Array,
    ) -> None:
        self._divergence, turned = along_axes(divergence, at)
        self._at, self._turned, self._position = at, turned, turned.x
        self._restriction = restriction
        self._target, jacobian = self._restricted(turned.x)
        self._scale = np.linalg.norm(jacobian * unit, axis=1)
        pivots = qr(jacobian * unit / self._scale[:, None], pivoting=True, mode="r")[-1]
        self._is_free = ~np.isin(np.arange(len(at.x)), pivots[: len(jacobian)])

    @property
    def x(self) -> Array:
        """The point that it has reached."""
        return self._at.after(self._position - self._turned.x)

    def _restricted(self, position: Array) -> tuple[Array, Array]:
        values, jacobian = self._restriction(self._at.after(position - self._turned.x))
        return values, self._at.scales.slope(jacobian)

    def lowest(self, target: Array, tol: float) -> tuple[float, float] | None:
        """Move to `target`: the least D there, near the last point, and how much it may yet fall.

        None if no parameters give those values.
        """
        self._target = target
        if (solved := self._solved(self._position)) is None:
            return None
        self._position = solved[0]
        part = self._position[self._is_free]
        at = self._reduced(
            minimise(self._reduced, part, tol=tol, maxiter=300) if part.size else part
        )
        if not at.value < np.inf or not at.x.size:
            return at.value, 0.0
        return at.value, measured(self._reduced, at).distance_left ** 2 / 2

    def _reduced(self, part: Array) -> Tangent:
        free, x = self._is_free, self._position.copy()
        x[free] = part
        solved = self._solved(x)
        at = self._divergence(x if solved is None else solved[0])
        gradient, value = at.gradient[free], np.inf
        if solved is not None and at.value < np.inf:
            self._position, jacobian = solved
            multipliers = np.linalg.lstsq(jacobian[:, ~free].T, at.gradient[~free], rcond=0)[0]
            gradient, value = gradient - multipliers @ jacobian[:, free], at.value
        return replace(at, x=part, value=value, gradient=gradient, scales=at.scales.part(free))

    def _solved(self, x: Array) -> tuple[Array, Array] | None:
        """The point with the same free coordinates that meets the target, and the Jacobian."""
        bound, x = ~self._is_free, x.copy()
        for _ in range(100):
            values, jacobian = self._restricted(x)
            gap = self._target - values
            if not (np.isfinite(gap).all() and np.isfinite(jacobian).all()):
                break
            allowed = 1e-11 * np.minimum(self._scale, np.abs(jacobian) @ self._turned.scales.unit)
            # A difference of large quantities has their rounding error, however small it is.
            point = self._at.after(x - self._turned.x)
            size = np.abs(jacobian @ self._at.scales.step(np.eye(len(x)))) @ np.abs(point)
            if (np.abs(gap) <= allowed + 64 * EPS * (np.abs(self._target) + size)).all():
                return x, jacobian
            try:
                step = np.linalg.solve(jacobian[:, bound], gap)
            except np.linalg.LinAlgError:
                break
            max_step = self._turned.scales.max_step(x)[bound]
            x[bound] += step / max(1.0, np.abs(step / max_step).max())
        return None
