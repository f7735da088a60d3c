"""The function that is minimised: minus the log-likelihood of the units, with any noise added."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function
from pymc_dm.backends.recursion import recursion
from pymc_dm.latent.family import IMPOSSIBLE, Family
from pymc_dm.latent.quadrature import LADDERS, Normals, adapted, adapted_unless_wild, rule
from pymc_dm.latent.structures import (
    Chain,
    Classes,
    Posterior,
    Softening,
    Strays,
    Structure,
    as_mixture,
)
from pymc_dm.objective.scales import Scales
from pymc_dm.objective.tangent import Precision, Tangent, mean_change

# The most rounds of moving the nodes from afar.
COLD_ROUNDS = 40
# A fall in the usual subject's log integrand that shows its nodes to be several sds off.
_LOST = 3.0
# Below the likeliest class's by more than this, a log-likelihood has too few digits to divide.
_BEYOND_ROUNDING = 1e12


class RowNoise(NamedTuple):
    """The noise that may take the place of any one observation."""

    # At each observation: log(e r / (1 - e)), less what noise costs; and log(1 - e).
    log_odds: Array
    log_real: Array | float = 0.0
    # What BIC takes from the log-likelihood for it.
    charge: float = 0.0
    soften: Softening = as_mixture
    # What takes the place of `log_odds` in the estimate: log(g - f).
    log_excess: Array | None = None


@dataclass(eq=False, slots=True)
class State(Tangent):
    """The criterion at `x`."""

    # Each slot's weight in the value.
    weights: Array
    # For each class, where its nodes are; none if there are no effects.
    normals: list[Normals]
    # (class, slot), and (class, node, slot) probabilities of the nodes.
    log_lik: Array
    at_nodes: Array
    of_label: list[Array]
    posterior: Posterior

    def density_change(self, moved: Self) -> float:
        """The mean is of the slots' log-likelihoods that changed, by their weights in the fit."""
        members = self.posterior.shares * (self.posterior.kept * self.weights)
        return mean_change(moved.log_lik - self.log_lik, members)

    @property
    def precision(self) -> Precision:
        size, value = float(self.weights.sum()), abs(self.value)
        # A hundredth of a standard error, since the nodes of a quadrature move with the point.
        # Far from any fit, the value's own rounding error calls for more.
        step, change = max(0.01, 1e-5 * value**0.5), 0.03 * max(1, value / size)
        return Precision(size, step, step, change, 1e-15 * value)


class ByRow(NamedTuple):
    """What a state says of each observation, were its slot no stray."""

    # Its log-density given all the other observations.
    log_f: Array
    # (class, observation): the weight that it has in each class, and the mean of its log h there.
    members: Array
    log_h: Array


@dataclass(frozen=True)
class Criterion:
    """A family and a latent structure together. Call it with NumPy's warnings off."""

    family: Family
    structure: Structure
    n_nodes: int = 1
    row_noise: RowNoise | None = None
    strays: Strays | None = None
    # Maps a vector to the log prior and its gradient.
    log_prior: Function | None = None
    # The most rounds of moving the nodes from those of a point nearby.
    n_rounds: int = 6
    # Nodes from which to take one smooth step at every point, for a function that repeats itself.
    anchor: list[Normals] | None = None
    # The axes for a search. Those of the coordinates themselves will do for anything else.
    scales: Scales | None = None

    @classmethod
    def plain(
        cls, family: Family, weights: Array, log_prior: Function | None = None
    ) -> "Criterion":
        """The likelihood of slots with these weights, on the fewest nodes."""
        structure: Structure = Classes(family.label_shape, weights)
        if family.conditional.ties.has_chain:
            structure = Chain(family.label_shape, weights, recursion(family.conditional.backend))
        return cls(family, structure, LADDERS[family.n_effects][0], log_prior=log_prior)

    def __call__(self, x: Array, near: State | None = None, *, with_gradient: bool = True) -> State:
        """The state at `x`. Any nodes move there from those of `near`."""
        family = self.family
        normals = self._placed(x, near)
        log_weights = rule(self.n_nodes, family.n_effects)[1]
        at_nodes = np.empty((family.n_classes, len(log_weights), family.n_slots))
        slopes: dict[tuple[int, int], Array | None] = {}
        for k, node, latents in self.states(normals):
            log_h, of_label = family.log_h(x, latents)
            softened, slopes[k, node] = self.softened(log_h)
            at_nodes[k, node] = family.by_slot(softened)
        log_lik = _integrated(at_nodes, log_weights, normals)
        posterior = self.structure.posterior(log_lik, of_label, self.strays)
        value, gradient = -float(self.structure.weights @ posterior.terms), np.zeros(len(x))
        if self.log_prior is not None:
            prior, slope = self.log_prior(x)
            value, gradient = value - float(prior), -slope
        if with_gradient and abs(value) < -IMPOSSIBLE / 1e20:
            # Fisher's identity: the mean of the complete data's gradient, given what was seen.
            counts = posterior.shares * (posterior.kept * self.structure.weights)
            of_labels = posterior.of_label
            for k, node, latents in self.states(normals):
                weights = (counts[k] * at_nodes[k, node])[family.slot]
                if (own := slopes[k, node]) is not None:
                    weights[: len(own)] *= own
                gradient -= family.gradient(x, latents, weights, of_labels)
                of_labels = [np.zeros(each.shape) for each in of_labels]
        is_valid = abs(value) < -IMPOSSIBLE / 1e20 and np.isfinite(gradient).all()
        if not (is_valid and all(each.are_resolved for each in normals)):
            value = np.inf
        at = x, value, gradient, self.scales or Scales.standard(len(x))
        return State(*at, self.structure.weights, normals, log_lik, at_nodes, of_label, posterior)

    def following(self, near: State) -> Callable[[Array], State]:
        """The criterion for an optimiser, with nodes that move from its lowest point so far."""

        def function(x: Array) -> State:
            nonlocal near
            at = self(x, near)
            near = at if at.value < near.value else near
            return at

        return function

    @property
    def size(self) -> float:
        """The number of slots, by their weights."""
        return float(self.structure.weights.sum())

    def states(self, normals: list[Normals]) -> Iterator[tuple[int, int, list[Array]]]:
        """Each class and node, with the latent arrays that put every slot there."""
        nodes = rule(self.n_nodes, self.family.n_effects)[0]
        for k in range(self.family.n_classes):
            for index, node in enumerate(nodes):
                yield k, index, self.family.latents(k, normals[k].at(node) if normals else None)

    def softened(self, log_h: Array) -> tuple[Array, Array | None]:
        """The entries' log-probabilities with the noise, and the observations' weights."""
        if (noise := self.row_noise) is None:
            return log_h, None
        n = self.family.n_rows
        both, weights = noise.soften(log_h[:n], noise.log_odds)
        both += noise.log_real
        return both if n == len(log_h) else np.concatenate([both, log_h[n:]]), weights

    def integrand(self, x: Array, k: int, effects: Array) -> Array:
        """Each subject's log-probability of its rows and of these effects, in class k."""
        log_h, _ = self.family.log_h(x, self.family.latents(k, effects))
        return self.family.by_slot(self.softened(log_h)[0])

    def by_row(self, state: State) -> ByRow:
        family, n = self.family, self.family.n_rows
        slot, members, heights = family.slot[:n], *np.zeros((2, family.n_classes, n))
        # On the log scale, since one observation can put a class's share below any float.
        gaps = state.log_lik - state.log_lik.max(axis=0)
        log_shares = np.log(state.posterior.chances + 1e-300) + gaps
        log_shares[gaps < -_BEYOND_ROUNDING] = -np.inf
        # The states' probabilities without an observation are those with it, over its own factor.
        with_it, without = np.full((2, n), -np.inf)
        for k, node, latents in self.states(state.normals):
            log_h = family.log_h(state.x, latents)[0]
            softened, weights = self.softened(log_h)
            chance = (state.posterior.shares[k] * state.at_nodes[k, node])[slot]
            log_chance = (log_shares[k] + np.log(state.at_nodes[k, node]))[slot] - softened[:n]
            with_it = np.logaddexp(with_it, log_chance + log_h[:n])
            without = np.logaddexp(without, log_chance)
            chance = chance if weights is None else chance * weights
            members[k] += chance
            heights[k] += chance * log_h[:n].clip(-1e6)
        return ByRow(np.fmax(with_it - without, IMPOSSIBLE), members, heights / (members + 1e-300))

    def _placed(self, x: Array, near: State | None) -> list[Normals]:
        family = self.family
        if not family.n_effects:
            return []
        integrands = [partial(self.integrand, x, k) for k in range(family.n_classes)]
        if self.anchor is not None:
            return [adapted(*pair, 1, 1.0) for pair in zip(integrands, self.anchor, strict=True)]
        if near is not None:
            starts = [self._carried(x, near, k) for k in range(family.n_classes)]
            return [adapted(*pair, self.n_rounds) for pair in zip(integrands, starts, strict=True)]
        standard = Normals.around(family.base_effects)
        return [adapted(each, standard, COLD_ROUNDS, 0.0) for each in integrands]

    def _carried(self, x: Array, near: State, k: int) -> Normals:
        """The nodes of `near`. If they are left on the flat noise, they move as plain ones do."""
        normals = near.normals[k]
        if self.row_noise is None or not self.n_rounds or x is near.x:
            return normals
        if not np.median(near.log_lik[k] - normals.laplace(partial(self.integrand, x, k))) > _LOST:
            return normals
        plain = replace(self, row_noise=None)
        old, new = (
            adapted_unless_wild(partial(plain.integrand, e, k), normals, 4) for e in (near.x, x)
        )
        ratio = np.exp((new.log_volume - old.log_volume) / normals.centre.shape[1])
        return Normals(
            new.centre + ratio[:, None] * (normals.centre - old.centre),
            ratio[:, None, None] * normals.root,
            normals.log_volume + new.log_volume - old.log_volume,
        )


def _integrated(at_nodes: Array, log_weights: Array, normals: list[Normals]) -> Array:
    """(class, slot) log integrals. `at_nodes` turns from log integrands into probabilities."""
    if not normals:
        log_lik = at_nodes[:, 0].copy()
        at_nodes[:] = 1
        return log_lik
    at_nodes += log_weights[:, None]
    top = at_nodes.max(axis=1, keepdims=True)
    np.exp(at_nodes - top, out=at_nodes)
    total = at_nodes.sum(axis=1, keepdims=True)
    at_nodes /= total
    return np.asarray((top + np.log(total))[:, 0] + [each.log_volume for each in normals])
