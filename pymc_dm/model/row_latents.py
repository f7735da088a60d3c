"""Rewrites a model with a continuous latent value for each observation as a compound model."""

from collections.abc import Callable, Iterator
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import MixtureRV
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_dm.backends.lock import builds_graphs
from pymc_dm.distributions.closed_forms import closed_form
from pymc_dm.distributions.compound import Compound
from pymc_dm.distributions.draws import draw
from pymc_dm.distributions.pymc_private import pymc_private
from pymc_dm.distributions.recipe import is_elementwise, is_plain, replay
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.derived import carried_through, derived_model
from pymc_dm.model.graphs import without_shapes_of_draws
from pymc_dm.model.observations import current_value, data_source, observed_variables
from pymc_dm.model.scope import distribution_parts

_SHAPES = (Shape, Shape_i)


@builds_graphs
def without_row_latents(model: pm.Model) -> pm.Model:
    """The model itself, unless it has such values. Deterministics that use them are left out."""
    # Last first, since one latent value may be a parameter of a later one.
    for name in [each.name for each in reversed(model.free_RVs)]:
        latent = model[name]
        if _is_independent(latent, model) and (families := _families_using(latent, model)):
            model = _integrated(model, latent, families)
    return model


def _is_independent(latent: TensorVariable, model: pm.Model) -> bool:
    """Whether it is an array of independent real numbers."""
    op, transform = latent.owner.op, model.rvs_to_transforms[latent]
    if not (latent.ndim and latent.dtype.startswith("float")):
        return False
    if getattr(op, "ndim_supp", None) != 0:
        return False
    # A transform of the user's own, such as `ordered`, is a constraint that the prior lacks.
    default = transform and pymc_private("_default_transform")(op, latent)
    return type(transform) is type(default)


def _families_using(latent: TensorVariable, model: pm.Model) -> list[TensorVariable]:
    """The components that take it entry by entry, if it serves one observed variable only so."""
    users = [each for each in observed_variables(model) if _uses(each, latent, model.basic_RVs)]
    if len(users) != 1:
        return []
    (observed,) = users
    families = [each for each in _families(observed) if _uses(each, latent, model.basic_RVs)]
    if latent.ndim < observed.ndim or not all(_by_entry(each, latent) for each in families):
        return []
    roots = [*model.basic_RVs, *model.potentials]
    if any(_uses(e, latent, families) for e in roots if e is not latent and e not in families):
        return []
    data = current_value(data_source(model, observed))
    shape = tuple(current_value(without_shapes_of_draws(latent.shape)))
    # An axis beyond the data's runs over components, of which an observation has only one.
    return families if data.size > 1 and shape[: data.ndim] == data.shape else []


def _uses(graph: TensorVariable, latent: TensorVariable, blockers: list[TensorVariable]) -> bool:
    """Whether a graph depends on more than the latent's shape, other than through the blockers."""
    shapes = [
        each for each in ancestors([graph]) if each.owner and isinstance(each.owner.op, _SHAPES)
    ]
    others = [each for each in blockers if each is not graph]
    return latent in ancestors([graph], blockers=[*others, *shapes])


def _families(distribution: TensorVariable) -> Iterator[TensorVariable]:
    """The distributions that are left when mixtures and censoring are taken apart."""
    if not (parts := distribution_parts(distribution)):
        yield distribution
    for part in parts:
        yield from _families(part)


def _by_entry(family: TensorVariable, latent: TensorVariable) -> bool:
    """Whether each entry of a family's parameters takes only the latent value at its own place."""
    if not is_plain(family.owner.op) or family.owner.op.ndim_supp != 0:
        return False
    parameters = [e for e in family.owner.op.dist_params(family.owner) if _uses(e, latent, [])]
    return all(each.ndim == family.ndim for each in parameters) and all(
        _keeps_entries(node) or is_elementwise(node) for node in _between(latent, parameters)
    )


def _between(latent: TensorVariable, graphs: list[TensorVariable]) -> list[Any]:
    """The nodes that carry the latent's values to the graphs, in order."""
    reached, nodes = {latent}, []
    for node in toposort(graphs, blockers=[latent]):
        if not (reached.isdisjoint(node.inputs) or isinstance(node.op, _SHAPES)):
            reached.update(node.outputs)
            nodes.append(node)
    return nodes


def _keeps_entries(node: Any) -> bool:
    """Whether a node passes its input on, with further axes at the end at most."""
    if isinstance(node.op, DimShuffle):
        return tuple(node.op.new_order[: node.inputs[0].ndim]) == tuple(range(node.inputs[0].ndim))
    return isinstance(node.op, ViewOp | SpecifyShape)


def _integrated(
    model: pm.Model, latent: TensorVariable, families: list[TensorVariable]
) -> pm.Model:
    # The new distributions' sizes, and other variables', may be taken from the latent's shape.
    blank = pt.zeros(without_shapes_of_draws(latent.shape), latent.dtype)
    graphs = [*model.basic_RVs, *model.deterministics, *model.potentials]
    copies = carried_through(graphs, {latent: blank})
    is_censored = any(isinstance(node.op, CensoredRV) for node in toposort(model.observed_RVs))
    try:
        compounds = {
            each: _compound(each, latent, latent, copies, is_censored) for each in families
        }
    except UnsupportedModelError as error:
        raise UnsupportedModelError(
            f"{latent.name!r} has a latent value for each observation, and it cannot be integrated "
            f"out as the mixing distribution of a dm.Compound. {error}"
        ) from error
    dropped = [each for each in model.deterministics if _uses(each, latent, families)]
    copies = carried_through(graphs, {latent: blank, **compounds})
    return derived_model(model, copies, without=[latent, *dropped])


def _compound(
    family: TensorVariable,
    latent: TensorVariable,
    prior: TensorVariable,
    copies: dict[Any, Any],
    is_censored: bool,
) -> TensorVariable:
    """The family, with the latent value drawn from `prior`: its distribution or a component."""
    op, size = family.owner.op, without_shapes_of_draws(copies[family].shape)
    if isinstance(prior.owner.op, MixtureRV) and family.ndim == latent.ndim == prior.ndim:
        _, weights, *parts = prior.owner.inputs
        parts = [_compound(family, latent, each, copies, is_censored) for each in parts]
        return pm.Mixture.dist(weights, parts if len(parts) > 1 else parts[0], size=size)
    mixing_op, own, link = _read_prior(prior)
    _, mixing = draw(mixing_op, [pt.shape_padright(e, family.ndim - latent.ndim) for e in own])
    # The prior may have an axis of components that the family lacks, or the other way round.
    extra = prior.ndim - latent.ndim
    if extra:
        size = pt.concatenate([size, without_shapes_of_draws(prior.shape)[-1:]])

    def kernel(value: TensorVariable) -> TensorVariable:
        values = {latent: link(value)}

        def copy_of(old: TensorVariable, n_axes: int) -> TensorVariable:
            return values[old] if old in values else pt.shape_padright(copies.get(old, old), n_axes)

        parameters = list(op.dist_params(family.owner))
        for node in _between(latent, parameters):
            if _keeps_entries(node):
                values[node.outputs[0]] = values[node.inputs[0]]
                continue
            inputs = {each: copy_of(each, family.ndim - each.ndim + extra) for each in node.inputs}
            values.update(zip(node.outputs, replay(node.outputs, inputs), strict=True))
        return draw(op, [copy_of(each, extra) for each in parameters])[1]

    # The Poisson-lognormal has no distribution function.
    found = closed_form(kernel, mixing, size, needs_cdf=is_censored)
    return Compound.dist(kernel, mixing, size=size) if found is None else found


def _read_prior(prior: TensorVariable) -> tuple[Any, list[Any], Callable[[Any], Any]]:
    """A mixing distribution's Op and parameters, and the map from its value to the prior's."""
    node = prior.owner
    if type(node.op).__name__ == "LogitNormal":
        return pt.random.normal, node.inputs[1:3], pt.sigmoid
    if not is_plain(node.op):
        raise UnsupportedModelError(
            "Give it a proper family with scalar parameters, such as pm.Normal or pm.Gamma, or a "
            "pm.Mixture of them, and transform it where it is used."
        )
    return node.op, list(node.op.dist_params(node)), lambda value: value
