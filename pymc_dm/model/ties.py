"""Finds the latent values that a model's rows share: a label, a Markov chain, random effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Mul, Pow
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import MvNormalRV

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.model.components import centre_of
from pymc_dm.model.derived import left_out
from pymc_dm.model.graphs import without_shapes_of_draws
from pymc_dm.model.latent import is_chain, is_label
from pymc_dm.model.observations import current_value, data_source, observed_variables
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.reader import split_mixture
from pymc_dm.model.scope import (
    check_parameters,
    incomplete_rows,
    is_imputed,
    is_on_integers,
    is_time_series,
    whole_distribution,
)

Marginalize = bool | str | Sequence[str]


class Outcome(NamedTuple):
    """One observed variable, with the values that PyMC has split off as missing."""

    name: str
    variable: TensorVariable
    distribution: TensorVariable
    seen: Array | None

    @property
    def is_discrete(self) -> bool:
        return is_on_integers(self.distribution)

    @property
    def is_vector(self) -> bool:
        """Whether each observation is a vector along the last axis."""
        return bool(self.distribution.owner.op.ndim_supp == 1)

    @property
    def is_normal(self) -> bool:
        return isinstance(self.distribution.owner.op, MvNormalRV)

    def seen_in(self, values: Array) -> Array:
        """A mask of the observations of which something was seen."""
        return np.asarray(~np.isnan(values).all(axis=-1 if self.is_vector else ()))

    def own_values(self, model: pm.Model) -> Array:
        """The model's current values, with NaN for the missing ones."""
        values = current_value(data_source(model, model.named_vars[self.variable.name]))
        if self.seen is None:
            return values
        whole = np.full((*self.seen.shape, *values.shape[1:]), np.nan)
        whole[self.seen] = values
        return whole


class Ties(NamedTuple):
    """The parts that a model's variables play."""

    outcomes: list[Outcome]
    # A Categorical, a Bernoulli or a Markov chain.
    label: TensorVariable | None
    effects: list[TensorVariable]
    parameters: Parameters

    @property
    def has_chain(self) -> bool:
        return self.label is not None and is_chain(self.label)

    @property
    def latents(self) -> list[TensorVariable]:
        return [*([] if self.label is None else [self.label]), *self.effects]


def shares_a_label(model: pm.Model) -> bool:
    """Whether a label is plainly not one for each row of one observed variable."""
    for label in _labels(model):
        users = [e for e in observed_variables(model) if label in ancestors(e.owner.inputs)]
        if is_chain(label) or label.ndim > 1 or len(users) > 1:
            return True
        if any(
            _is_picked_by_data(label, e, model) for e in _outcomes(model) if e.variable in users
        ):
            return True
    return False


def checked_marginalize(given: object) -> bool | tuple[str, ...]:
    """The keyword as True, False or some names."""
    if isinstance(given, bool | np.bool_):
        return bool(given)
    names = [given] if isinstance(given, str | TensorVariable) else given
    if isinstance(names, list | tuple | set):
        names = [each.name if isinstance(each, TensorVariable) else each for each in names]
        if all(isinstance(each, str) for each in names):
            return tuple(sorted(set(names))) or False
    raise ValueError(f"marginalize must be True, False or the names of effects; got {given!r}.")


def effects_asked_for(model: pm.Model, given: object) -> bool | tuple[str, ...]:
    """The keyword, less what is summed out unasked: labels, and a latent value for each row."""
    marginalize = checked_marginalize(given)
    unasked = left_out(model) | {each.name for each in _labels(model)}
    if isinstance(marginalize, tuple):
        return tuple(each for each in marginalize if each not in unasked) or False
    if marginalize and unasked:
        outcomes, free = _outcomes(model), [e for e in model.free_RVs if not is_imputed(e, model)]
        return any(_is_random_effect(each, model, outcomes) for each in free)
    return marginalize


def read_ties(model: pm.Model, marginalize: bool | tuple[str, ...]) -> Ties:
    """Sort a model's variables, or refuse the model."""
    outcomes = _outcomes(model)
    if not outcomes:
        raise UnsupportedModelError("The model has no observed variable. Pass `observed=` to one.")
    label, *others = _labels(model) or [None]
    if others:
        raise UnsupportedModelError(
            f"The model has the labels {listing(repr(e.name) for e in _labels(model))}, and rows "
            "can share only one. Make them one label with a value for each combination, or write "
            "a label of single rows with pm.Mixture."
        )
    free = [e for e in model.free_RVs if e is not label and not is_imputed(e, model)]
    effects = _effects(model, free, outcomes, marginalize) if marginalize else []
    parameters = [each for each in free if each not in effects]
    check_parameters(outcomes[0].variable, parameters)
    ties = Ties(outcomes, label, effects, Parameters(model, parameters))
    _check(ties)
    return ties


def _outcomes(model: pm.Model) -> list[Outcome]:
    found = []
    for variable in observed_variables(model):
        distribution, seen, _ = whole_distribution(variable, model)
        name = variable.name if seen is None else variable.name.removesuffix("_observed")
        found.append(Outcome(name, variable, distribution, seen))
    return found


def shape_of(latent: TensorVariable, parameters: Parameters) -> tuple[int, ...]:
    """The current shape of a latent variable."""
    return tuple(evaluated(_inferred_shape(latent), parameters).tolist())


def evaluated(shape: TensorVariable, parameters: Parameters) -> Array:
    """The current value of a shape, whose graph may hold parameters."""
    function = interpret([parameters.vector], parameters.in_terms_of_vector([shape]))
    return function(np.zeros(parameters.size))[0]


def _inferred_shape(latent: TensorVariable) -> TensorVariable:
    copy = latent.owner.clone().outputs[latent.index]
    return without_shapes_of_draws(copy.shape)


def _labels(model: pm.Model) -> list[TensorVariable]:
    return [
        each
        for each in model.free_RVs
        if (is_chain(each) or is_label(each, any_shape=True)) and not is_imputed(each, model)
    ]


def _check(ties: Ties) -> None:
    used = set(ancestors([each.distribution for each in ties.outcomes]))
    for variable in [*ties.parameters.variables, *ties.effects]:
        if variable in used and is_time_series(variable):
            raise UnsupportedModelError(
                f"{variable.name!r} is a continuous time series, which ties all the rows together. "
                "Write its effect as a function of covariates, such as a trend or a spline."
            )
    for latent in ties.latents:
        if latent not in used:
            raise UnsupportedModelError(
                f"No observed variable depends on {latent.name!r}. Use it, or remove it."
            )
        for each in ties.parameters.variables:
            if latent in ancestors(each.owner.inputs):
                raise UnsupportedModelError(
                    f"The prior of {each.name!r} depends on {latent.name!r}, which is summed out. "
                    f"If {each.name!r} holds each subject's effect, pass marginalize=True."
                )
    if ties.has_chain and ties.effects:
        raise UnsupportedModelError(
            f"{ties.effects[0].name!r} cannot be integrated out beside a Markov chain. Leave "
            "marginalize out, and the effects stay fixed."
        )
    if not ties.latents:
        # All that is left to sum out is the missing entries of normal vectors.
        (first, *others), (_, components) = (
            ties.outcomes,
            split_mixture(ties.outcomes[0].distribution),
        )
        if others or not all(isinstance(each.owner.op, MvNormalRV) for each in components):
            raise incomplete_rows(first.name)


def _effects(
    model: pm.Model,
    free: list[TensorVariable],
    outcomes: list[Outcome],
    marginalize: bool | tuple[str, ...],
) -> list[TensorVariable]:
    if isinstance(marginalize, tuple):
        named = [_named(name, model, free) for name in marginalize]
        return [each for each in free if any(each in own for own in named)]
    found = [each for each in free if _is_random_effect(each, model, outcomes)]
    if not found:
        raise UnsupportedModelError(
            "marginalize=True found no random effects: a variable that group labels index, as in "
            "`u[group]`, and whose prior or multiplier has a free scale. Name them instead, as in "
            "marginalize=['u'], or leave marginalize out."
        )
    return found


def _named(name: str, model: pm.Model, free: list[TensorVariable]) -> list[TensorVariable]:
    """The free variable of this name, or the effects that a Deterministic is made from."""
    variable = model.named_vars.get(name)
    if variable in free:
        found = [variable] if variable.ndim and variable.dtype.startswith("float") else []
    else:
        sources = set(ancestors([variable], blockers=free)) if variable is not None else set()
        found = [each for each in free if each in sources and _is_standardised(each)]
    if not found:
        valid = listing(repr(each.name) for each in free if each.ndim)
        raise ValueError(
            f"marginalize names {name!r}, which is no continuous variable with an entry for each "
            f"subject. The model's free arrays are: {valid}."
        )
    return found


def _is_random_effect(variable: TensorVariable, model: pm.Model, outcomes: list[Outcome]) -> bool:
    if not variable.ndim or not variable.dtype.startswith("float"):
        return False
    graphs = [each.distribution for each in outcomes]
    is_by_subject = any(
        _is_picked_by_data(variable, each, model) or _is_by_line(variable, each, model)
        for each in outcomes
    )
    has_parents = not set(model.free_RVs).isdisjoint(ancestors(variable.owner.inputs))
    return is_by_subject and (
        has_parents or (_is_standardised(variable) and _is_scaled(variable, graphs, model))
    )


def _is_standardised(variable: TensorVariable) -> bool:
    """Whether it is an array whose prior is centred on zero, whatever the other variables are."""
    if not variable.ndim or any(e.name and e.owner for e in ancestors(variable.owner.inputs)):
        return False
    return not current_value(centre_of(variable)).any()


def _depending_on(
    sources: Sequence[TensorVariable], graphs: Sequence[TensorVariable], model: pm.Model
) -> set[TensorVariable]:
    found = set(sources)
    for node in toposort(graphs, blockers=model.free_RVs):
        if not found.isdisjoint(node.inputs) and type(node.op).__name__ != "Shape":
            found.update(node.outputs)
    return found


def _is_picked_by_data(variable: TensorVariable, outcome: Outcome, model: pm.Model) -> bool:
    """Whether an array of group labels, or a sparse design, picks entries of what it feeds."""
    graph, n_rows = outcome.distribution, len(outcome.own_values(model))
    own, random = (_depending_on(each, [graph], model) for each in ([variable], model.free_RVs))
    for node in toposort([graph], blockers=model.free_RVs):
        data = [each for each in node.inputs if each not in random]
        if own.isdisjoint(node.inputs):
            continue
        if any(hasattr(each.type, "format") for each in data):
            return True
        if type(node.op).__name__.startswith("AdvancedSubtensor") and node.inputs[0] in own:
            labels = (e for e in data if "int" in getattr(e, "dtype", "") and e.type.shape)
            if any(_names_subjects(current_value(each), n_rows) for each in labels):
                return True
    return False


def _names_subjects(labels: Array, n_rows: int) -> bool:
    """Whether indexes have repeats, or one entry for each row, as where no subject has two rows."""
    return labels.shape == (n_rows,) or len(np.unique(labels)) < labels.size


def _is_by_line(variable: TensorVariable, outcome: Outcome, model: pm.Model) -> bool:
    """Whether the data are a table with a line for each subject, as is the variable."""
    shape = outcome.own_values(model).shape
    is_spread = any(
        isinstance(each.owner.op, DimShuffle) or variable.ndim > 1
        for each in _depending_on([variable], [outcome.distribution], model)
    )
    length = max(current_value(_inferred_shape(variable)))
    return len(shape) > 1 and is_spread and length in (shape[0], max(shape))


def _is_scaled(variable: TensorVariable, graphs: list[TensorVariable], model: pm.Model) -> bool:
    """Whether it is multiplied by a parameter."""
    others = [each for each in model.free_RVs if each is not variable]
    own, moved = (_depending_on(each, graphs, model) for each in ([variable], others))
    for node in toposort(graphs, blockers=model.free_RVs):
        op = getattr(node.op, "core_op", getattr(node.op, "scalar_op", node.op))
        is_product = isinstance(op, Mul | Pow) or type(op).__name__ in ("Dot", "Einsum")
        factors = set(node.inputs)
        if is_product and factors & (own - moved) and factors & (moved - own):
            return True
    return False
