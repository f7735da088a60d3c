"""What the solver and the covariance know of the function that is minimised."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.backends.functions import Function
from pymc_dm.objective.scales import Scales
from pymc_dm.objective.tangent import Tangent, mean_change

# With more cells than this, differences take fewer calls than exact scores.
MOST_EXACT_SCORES = 300


@dataclass(eq=False, slots=True)
class Evaluation(Tangent):
    """An objective at `x`, with its terms by cell."""

    # (cell, component): log(pi_k h_k), with LOG_ZERO for -inf.
    log_joint: Array
    # (cell, component): the weights for which gradient = -sum(omega * grad log_joint).
    omega: Array
    # (cell,): log f, and the slope A'(u) of the residual adjustment function.
    log_fitted: Array
    adjustment_slope: Array

    def density_change(self, moved: Self) -> float:
        """The mean is of the log-probabilities that changed, by their weights in the fit."""
        return mean_change(moved.log_joint - self.log_joint, self.omega)

    @property
    def is_impossible(self) -> Array:
        """A mask of the cells that no component can produce."""
        return self.log_fitted <= LOG_ZERO

    @property
    def log_responsibility(self) -> Array:
        shifted = self.log_joint - self.log_joint.max(axis=1, keepdims=True)
        if shifted.shape[1] > 1:
            shifted -= np.log(np.exp(shifted).sum(axis=1, keepdims=True))
        return np.asarray(shifted)


class Objective(Protocol):
    """A function of the parameters that averages over cells. Call it with NumPy's warnings off."""

    scales: Scales
    n_observations: int
    # (cell,): each cell's share of the observations.
    mass: Array
    # Where the model is evaluated, and a mask of the points at which it is a mass, not a density.
    points: Array
    is_point_mass: Array
    n_components: int
    # A mask of the coordinates that move nothing but weights.
    weight_coordinates: Array
    # Whether there are too many coordinates for a search to measure the Hessian.
    is_wide: bool = False
    # Whether one observation can determine a parameter far more than another does.
    has_leverage: bool = False
    # The log-mass of any noise that is held beside the model, in each cell.
    log_noise: Array | float = -np.inf
    # Maps a point to the log prior that is part of the objective, and its gradient.
    log_prior: Function | None = None

    def divergence(self, x: Array) -> Evaluation:
        """D at `x`."""

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        """Q at `x`."""

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        """The negative weighted log-likelihood, ``-sum(omega * log(pi_k h_k))``."""

    def model_at(self, x: Array) -> Evaluation:
        """The log-probabilities alone, with a value of 0 wherever `x` is valid."""

    def exact_scores(self, x: Array) -> Array | None:
        """(cell, parameter): the gradient of log f, at one call a cell; None if it is smoothed."""

    def scores(self, at: Evaluation) -> Array | None:
        """The same; None also where differences would give them sooner."""
        return self.exact_scores(at.x) if len(self.mass) <= MOST_EXACT_SCORES else None

    def score_blocks(self, at: Evaluation) -> Iterator[tuple[slice, Array]]:
        """The same, a few cells at a time, if they can be had so. They may not be finite."""
        return iter(())

    @property
    def parts(self) -> list[Any]:
        """The objective of each group, of whichever kind its `Part` makes."""
        return [self]

    def with_parts(self, parts: Sequence["Objective"]) -> "Objective":
        """The same sum, of other objectives."""
        return parts[0]

    def adjustment(self, x: Array, log_u: Array) -> Array:
        """The residual adjustment function A. `x` is any valid point."""

    def widened(self, count: int, rng: np.random.Generator) -> "Objective":
        """The same model at about `count` of its values, and at others unlike them."""

    def condensed(self, omega: Array) -> tuple["Objective", Array]:
        """Fewer cells, with weights that give them about the same `weighted_loss`."""
        return self, omega

    @property
    def stages(self) -> list[Array]:
        """Masks of coordinates to fit in turn from afar, before all are fitted together."""
        return []

    @property
    def sample(self) -> "Objective":
        """The same function on few enough cells to measure its curvature cheaply, and roughly."""
        return self

    def divergences(self, points: Iterable[Array]) -> Iterable[Evaluation]:
        """D at each of many points."""
        return map(self.divergence, points)

    def log_target(self, given: Evaluation) -> Array:
        """Each component's share of the data, log(g w_k): all that Q needs of the given point."""
        return np.asarray(np.log(self.mass)[:, None] + given.log_responsibility)

    def around_observations(self, by_cell: Array) -> tuple[Array, Array]:
        """(cell, ...) values averaged around each observation, and the masses of those."""
        return by_cell, self.mass

    def model_mass(self, at: Evaluation) -> Array:
        """In proportion, the fitted model's mass in each cell."""
        return np.asarray(np.exp(at.log_fitted - at.log_fitted.max()))

    def score_span(self, x: Array) -> Array | None:
        """Rows that span the cells' scores, to rounding error; None if the model is smoothed."""
        scores = self.exact_scores(x)
        # The scores of far outliers have too few correct digits to tell a rank by.
        return None if scores is None else scores[self.model_at(x).log_fitted > -1e4]

    def rescaled(self, scales: Scales) -> Self:
        """The same function, with other units for its coordinates."""
        other = copy(self)
        other.scales = scales
        return other


def wide_values(seen: Array, count: int, rng: np.random.Generator) -> Array:
    """Some of the values seen, and others, since too few distinct values would lower the rank."""
    sampled = seen[np.linspace(0, len(seen) - 1, max(count, 40)).astype(int)]
    if seen.dtype.kind == "f":
        middle = np.median(sampled, axis=0)
        spread = np.median(np.abs(sampled - middle), axis=0) + 1e-3 * np.abs(middle) + 1e-300
        others = middle + 2 * spread * rng.standard_normal(sampled.shape)
    elif seen.ndim == 1:
        others = np.concatenate([np.arange(-3, 40), 2 ** np.arange(6, 12)])
    else:
        others = rng.permuted(sampled, axis=1)
    return np.unique(np.concatenate([sampled, others]), axis=0)
