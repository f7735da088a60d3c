"""What a divergence is, and the form in which the objective uses one."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from pytensor.tensor import TensorVariable

from pymc_dm.arguments import finite_number


class Divergence(ABC):
    """A divergence ``D = sum_y f(y) G(delta(y))`` between data ``g`` and a model ``f``.

    ``G`` is the generator, and ``delta = u - 1`` is the Pearson residual, with ``u = g / f``. To
    write your own, subclass this and define `generator`. The residual adjustment function, the
    cost of an empty cell and the limit at a far outlier are all derived from it.

    Parameters
    ----------
    empty_cell_weight : float, optional
        The cost of the model's probability on values that were never seen. By default it is
        ``G`` at ``delta = -1``, and it is required where that is infinite.

    Examples
    --------
    >>> class SymmetricChiSquare(dm.Divergence):
    ...     def generator(self, delta):
    ...         return delta**2 / (delta + 2)
    >>> idata = dm.fit(SymmetricChiSquare(), model=model)
    """

    # A class default, for subclasses whose __init__ does not call this one.
    empty_cell_weight: float | None = None

    def __init__(self, *, empty_cell_weight: float | None = None) -> None:
        if empty_cell_weight is not None:
            self.empty_cell_weight = finite_number("empty_cell_weight", empty_cell_weight)
            if self.empty_cell_weight < 0:
                raise ValueError(f"empty_cell_weight cannot be negative; got {empty_cell_weight}.")

    @abstractmethod
    def generator(self, delta: TensorVariable) -> TensorVariable:
        """Return G, a convex elementwise function of the Pearson residual ``g / f - 1``."""

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_")
        )
        return f"{type(self).__name__}({settings})"


class Masses(NamedTuple):
    """The data's mass g and the model's mass f, on the log scale, where neither underflows."""

    log_g: TensorVariable
    log_f: TensorVariable

    @property
    def g(self) -> TensorVariable:
        return self.log_g.exp()

    @property
    def f(self) -> TensorVariable:
        return self.log_f.exp()

    @property
    def log_u(self) -> TensorVariable:
        return self.log_g - self.log_f


class LogForm(ABC):
    """A divergence with ``G = G' = 0`` and ``G'' = 1`` at ``u = 1``, computed from log g and log f.

    It stays finite where ``u = g / f`` overflows.
    """

    @abstractmethod
    def _terms(self, masses: Masses) -> tuple[TensorVariable, TensorVariable]:
        """Return ``f G(u)`` and ``f A(u)``, with A the residual adjustment function."""

    @abstractmethod
    def _adjustment_slope(self, log_u: TensorVariable) -> TensorVariable:
        """Return ``A'(u)``."""

    @abstractmethod
    def _at_empty_cell(self) -> float:
        """Return G at ``u = 0``, which may be infinite."""


def empty_cell_cost(divergence: Divergence, form: LogForm) -> float:
    """What a unit of the model's mass costs on values that were never seen."""
    if divergence.empty_cell_weight is not None:
        return float(divergence.empty_cell_weight)
    cost = form._at_empty_cell()
    if not math.isfinite(cost):
        raise ValueError(
            f"{divergence!r} is infinite on any value that was never seen. "
            "Give it a finite cost there, such as empty_cell_weight=1."
        )
    return cost
