"""The model's log-probabilities given its latent values, as graphs of the user's own shapes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs
from pytensor import scalar
from pytensor.gradient import NullTypeGradError, disconnected_grad
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import Function, compile_for, in_numpy, interpret
from pymc_dm.backends.lifting import lift
from pymc_dm.backends.lock import builds_graphs, graph_property
from pymc_dm.backends.rewrites import before_gradient
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.bounds import bounds_in, may_hide_infinity, stopped_at_infinities
from pymc_dm.model.components import centre_of, log_probability
from pymc_dm.model.graphs import random_ancestors, without_shapes_of_draws
from pymc_dm.model.latent import is_label, label_weights
from pymc_dm.model.reader import split_mixture
from pymc_dm.model.substitution import SHAPE_ERRORS, substituted
from pymc_dm.model.ties import Outcome, Ties, evaluated, shape_of

MOST_EFFECTS = 3
# Where the slope of each of these is infinite.
_POLES = {scalar.Log: 0, scalar.Log1p: -1}


class Conditional:
    """One compiled function for the terms of the log-likelihood, and one for their gradient.

    Both take the parameter vector, then the labels and each effect's unconstrained values, then
    the arrays that `data` makes. The terms are, in order: each outcome's log-probabilities, or for
    normal vectors their mean and covariance; the effects' log priors; the label's log weights;
    and a chain's log transitions.
    """

    @builds_graphs
    def __init__(self, ties: Ties, backend: str) -> None:
        self.ties, parameters, model = ties, ties.parameters, ties.parameters.model
        own_values = [np.nan_to_num(each.own_values(model)) for each in ties.outcomes]
        # The shapes when the model was read.
        self.outcome_shapes = [each.shape for each in own_values]
        self.label_shape, self.effect_shapes = self.latent_shapes(self.outcome_shapes)
        lengths = {
            length
            for outcome, shape in zip(ties.outcomes, self.outcome_shapes, strict=True)
            for length in shape[: len(shape) - outcome.is_vector]
        }
        lengths |= {*self.label_shape, *map(max, self.effect_shapes)}
        lengths |= {self.label_shape[-1] - 1} if ties.has_chain else set()
        lengths -= {0, 1}

        def free_input(dtype: str, shape: tuple[int, ...]) -> TensorVariable:
            return pt.tensor(dtype=dtype, shape=[None if e in lengths else e for e in shape])

        self._values = [
            free_input("int64" if outcome.is_discrete else "float64", shape)
            for outcome, shape in zip(ties.outcomes, self.outcome_shapes, strict=True)
        ]
        self.latents = [
            free_input("int64", self.label_shape),
            *(free_input("float64", each) for each in self.effect_shapes),
        ]
        used = self.latents[ties.label is None :]
        self.given = dict(zip((model.rvs_to_values[e] for e in ties.latents), used, strict=True))

        priors, of_label = self._prior_terms(), self._label_terms()
        self.n_priors = len(priors)
        terms = [term for place in range(len(own_values)) for term in self._outcome_terms(place)]
        terms = parameters.in_terms_of_vector([*terms, *priors, *of_label], self.given)
        if random_ancestors(terms):
            raise UnsupportedModelError(
                f"The log-probability of {ties.outcomes[0].name!r} holds a random draw from a "
                "`.dist()`. Make a drawn parameter a named variable of the model."
            )
        # How many coordinates the outcomes and the effects depend on.
        of_family = terms[: len(terms) - len(of_label)]
        self.n_family = int(np.any(list(map(parameters.coordinates_of, of_family)), axis=0).sum())
        self.has_kinks = any(
            isinstance(getattr(node.op, "scalar_op", None), scalar.Abs | scalar.Sign)
            for node in toposort(terms[: len(own_values)])
        ) and not all(each.is_discrete or each.is_vector for each in ties.outcomes)
        self._compile(terms, own_values, lengths, backend)

    def latent_shapes(
        self, outcome_shapes: Sequence[tuple[int, ...]]
    ) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
        """The shapes of the labels and of the effects, as the model has them now."""
        ties = self.ties
        effects = [shape_of(each, ties.parameters) for each in ties.effects]
        if ties.label is not None:
            return shape_of(ties.label, ties.parameters), effects
        return (max(effects[0]),) if effects else outcome_shapes[0][:1], effects

    def _compile(
        self, terms: list[TensorVariable], own_values: list[Array], lengths: set[int], backend: str
    ) -> None:
        parameters = self.ties.parameters
        # By block, as a gradient through slices of the vector cannot be part of one C module.
        blocks = {block.type(): block for block in parameters.blocks}
        varying = [*blocks, *self.latents]
        terms = graph_replace(terms, {block: own for own, block in blocks.items()}, strict=False)
        # PyMC ties the values to the length of the model's own data, and this unties them.
        terms = substituted(terms, {each: each for each in (*self._values, *self.latents)}, [])
        terms = before_gradient(terms)
        try:
            lifted = lift(terms, varying, dict(zip(self._values, own_values, strict=True)), lengths)
        except SHAPE_ERRORS as error:
            cause = str(error).partition("\n")[0]
            raise UnsupportedModelError(f"The model's data do not fit it: {cause}") from error
        self.data, self.is_index = lifted.evaluate, lifted.is_index
        terms = substituted(terms, lifted.replacements, varying)
        distributions = [each.distribution for each in self.ties.outcomes]
        guarded = _stopped_at_poles(terms, varying)
        if any(map(may_hide_infinity, bounds_in(distributions, parameters.model.free_RVs))):
            guarded = [stopped_at_infinities(each, list(blocks)) for each in guarded]

        weights = [each.type() for each in terms]
        try:
            gradients = pt.grad(
                pt.add(*((e * w).sum() for e, w in zip(guarded, weights, strict=True)), 0.0),
                list(blocks),
                disconnected_inputs="ignore",
            )
        except (NotImplementedError, NullTypeGradError) as error:
            raise UnsupportedModelError(
                f"PyTensor cannot differentiate the model's log-probability: {error} Write it "
                "with PyTensor operations that have gradients."
            ) from error
        gradient = pt.concatenate([each.ravel() for each in gradients])
        *terms, gradient = graph_replace([*terms, gradient], blocks, strict=False)
        inputs = [parameters.vector, *self.latents, *lifted.inputs]
        self.terms, self.backend = compile_for(backend, inputs, terms)
        # It also takes a weight for each entry of each term, and sums their gradients.
        self.gradient, _ = compile_for(self.backend, [*inputs, *weights], [gradient])

    def _free_copy(self, variable: TensorVariable) -> TensorVariable:
        """The same distribution, of the value variables. `pm.logp` would lose the free ones."""
        copy = variable.owner.clone().outputs[variable.index]
        return self.ties.parameters.model.replace_rvs_by_values([copy])[0]

    def _log_p(self, variable: TensorVariable, values: TensorVariable) -> TensorVariable:
        """A log-probability that is not tied to the length of the model's own data."""
        size = tuple(values.shape)[: values.ndim - variable.owner.op.ndim_supp]
        resized = change_dist_size(_with_plain_parameters(self._free_copy(variable)), size)
        log_p = log_probability(resized, values)
        # PyMC 6 broadcasts it to the size, which the values have already.
        return (
            _unbroadcast(log_p)
            if _unbroadcast(log_p).type.broadcastable == log_p.type.broadcastable
            else log_p
        )

    def _distribution(self, outcome: Outcome) -> TensorVariable:
        """An outcome's distribution, given the latent values."""
        if self.ties.latents:
            return outcome.distribution
        _, components = split_mixture(outcome.distribution)
        means, covariances = zip(
            *(e.owner.op.dist_params(e.owner) for e in components), strict=True
        )
        k = self.latents[0][0]
        if len(components) == 1 and components[0] is not outcome.distribution:
            mean, covariance = pt.atleast_2d(means[0]), pt.atleast_Nd(covariances[0], n=3)
            mean = mean[..., k % mean.shape[-2], :]
            covariance = covariance[..., k % covariance.shape[-3], :, :]
        else:
            mean, covariance = (pt.stack(pt.broadcast_arrays(*e))[k] for e in (means, covariances))
        return pm.MvNormal.dist(mean, covariance)

    def is_normal(self, place: int) -> bool:
        """Whether an outcome's terms are a mean and a covariance."""
        return self.ties.outcomes[place].is_normal or not self.ties.latents

    def _outcome_terms(self, place: int) -> list[TensorVariable]:
        outcome, values = self.ties.outcomes[place], self._values[place]
        distribution = self._distribution(outcome)
        if self.is_normal(place):
            return list(distribution.owner.op.dist_params(distribution.owner))
        if distribution.dtype.startswith("float"):
            values = values.astype("float64")
        try:
            return [self._log_p(distribution, values)]
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"PyMC cannot give the log-probability of {outcome.name!r}. Write it as a "
                "pm.CustomDist with a `logp`."
            ) from error

    def _prior_terms(self) -> list[TensorVariable]:
        model, terms = self.ties.parameters.model, []
        for effect in self.ties.effects:
            prior, (value,) = self._free_copy(effect), model.replace_rvs_by_values([effect])
            terms.append(self._log_p(effect, value))
            if (transform := model.rvs_to_transforms[effect]) is not None:
                terms.append(
                    transform.log_jac_det(model.rvs_to_values[effect], *prior.owner.inputs)
                )
        return terms

    def _label_terms(self) -> list[TensorVariable]:
        label = self.ties.label
        if label is None and self.ties.effects:
            return []
        if label is None:
            return [pt.log(split_mixture(self.ties.outcomes[0].distribution)[0].astype("float64"))]
        if not self.ties.has_chain:
            return [pt.log(label_weights(label))]
        transitions, _, first, *_ = label.owner.inputs
        if label.owner.op.n_lags != 1 or first.owner.op.ndim_supp:
            raise UnsupportedModelError(
                f"The chain {label.name!r} depends on several earlier states. Use n_lags=1, with a "
                "state for each combination."
            )
        if not getattr(label.owner.op, "time_varying_P", False):
            transitions = transitions[..., None, :, :]
        if is_label(first, any_shape=True):
            chances = pt.atleast_2d(label_weights(first))
            if evaluated(without_shapes_of_draws(chances.shape), self.ties.parameters)[-2] > 1:
                raise UnsupportedModelError(
                    f"The init_dist of {label.name!r} has its series on the axis that "
                    "DiscreteMarkovChain takes for time. For first states that differ by series, "
                    "add that axis, as in pm.Categorical.dist(p[:, None])."
                )
            log_first = pt.log(chances)[..., 0, :]
        else:
            states = pt.arange(transitions.shape[-1])
            log_first = log_probability(self._free_copy(first), states)
        return [log_first, pt.log(transitions)]

    def _of_outcomes(self, of: Callable[[Any], TensorVariable]) -> list[TensorVariable]:
        graphs = []
        for outcome, values in zip(self.ties.outcomes, self._values, strict=True):
            size = tuple(values.shape)[: values.ndim - outcome.is_vector]
            graphs.append(
                of(
                    change_dist_size(
                        _with_plain_parameters(self._free_copy(self._distribution(outcome))), size
                    )
                )
            )
        return self.ties.parameters.in_terms_of_vector(graphs, self.given)

    def _interpreted(self, graphs: list[TensorVariable]) -> Function:
        inputs = [self.ties.parameters.vector, *self.latents, *self._values]
        return interpret(inputs, substituted(graphs, {e: e for e in inputs[1:]}, inputs[:1]))

    @builds_graphs
    def function_of(
        self, place: int, of: Callable[[Any], TensorVariable]
    ) -> tuple[Function, list[Any]]:
        """A function like `centres`, for `of` one outcome; and its random generators."""
        graphs = replace_rng_nodes([self._of_outcomes(of)[place]])
        inputs = [self.ties.parameters.vector, *self.latents, *self._values]
        return in_numpy(inputs, graphs), find_rng_nodes(graphs)

    @graph_property
    def centres(self) -> Function | None:
        """Maps the vector, the latent values and the outcomes to PyMC's typical value of each."""
        try:
            graphs = self._of_outcomes(centre_of)
        except (NotImplementedError, *SHAPE_ERRORS):
            return None
        return None if random_ancestors(graphs) else self._interpreted(graphs)

    def draws(self, seed: int, *arguments: Array) -> list[Array]:
        """The same for a random value of each."""
        function, generators = self._sampler
        reseed_rngs(generators, seed)
        return function(*arguments)

    @graph_property
    def _sampler(self) -> tuple[Function, list[Any]]:
        graphs = replace_rng_nodes(self._of_outcomes(lambda each: each))
        inputs = [self.ties.parameters.vector, *self.latents, *self._values]
        return in_numpy(inputs, graphs), find_rng_nodes(graphs)

    @graph_property
    def of_effects(self) -> tuple[list[str], Function]:
        """The effects and their Deterministics: names, and a function of the vector and latents."""
        ties, model = self.ties, self.ties.parameters.model
        known = {*ties.parameters.variables, *ties.latents}
        variables = list(ties.effects)
        for each in model.deterministics:
            sources = set(ancestors([each], blockers=model.basic_RVs)) & set(model.basic_RVs)
            if sources <= known and not sources.isdisjoint(ties.effects):
                variables.append(each)
        graphs = ties.parameters.in_terms_of_vector(variables, self.given)
        inputs = [ties.parameters.vector, *self.latents]
        return [each.name for each in variables], interpret(inputs, graphs)


def _unbroadcast(array: TensorVariable) -> TensorVariable:
    while array.owner is not None and isinstance(array.owner.op, Alloc):
        array = array.owner.inputs[0]
    return array


def _with_plain_parameters(distribution: TensorVariable) -> TensorVariable:
    """PyMC broadcasts each parameter to the data's shape before it masks the missing values."""
    node = distribution.owner
    if not isinstance(node.op, RandomVariable):
        return distribution
    pairs = zip(node.op.dist_params(node), node.op.ndims_params, strict=True)
    plain = [each if n_axes else _unbroadcast(each) for each, n_axes in pairs]
    return node.op.make_node(node.op.rng_param(node), None, *plain).default_output()


def _stopped_at_poles(
    graphs: list[TensorVariable], varying: list[TensorVariable]
) -> list[TensorVariable]:
    """The same values, with no gradient through log(0).

    A state that cannot produce a value has a weight of 0 there, but 0 / 0 is NaN.
    """
    copies: dict[Any, Any] = {each: each for each in varying}
    for node in toposort(graphs, blockers=varying):
        if any(each in copies for each in node.inputs):
            inputs = [copies.get(each, each) for each in node.inputs]
            if (pole := _POLES.get(type(getattr(node.op, "scalar_op", None)))) is not None:
                (argument,) = inputs
                inputs = [pt.switch(pt.eq(argument, pole), disconnected_grad(argument), argument)]
            copies.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return [copies.get(each, each) for each in graphs]
