"""Reads a kernel and a mixing distribution into a form that can be rebuilt, or refuses them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.utils import CheckParameterValue
from pymc.util import check_dist_not_registered
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.random.op import RandomVariable

from pymc_dm.distributions.draws import draw
from pymc_dm.distributions.numerics import as_float64
from pymc_dm.distributions.supports import support_of
from pymc_dm.errors import UnsupportedModelError

_IMPROPER = {"flat", "half_flat"}
_INTEGRALS = {"compound", "poisson_lognormal"}
_KINKED = {"laplace", "asymmetriclaplace", "triangular"}
# By name, as PyTensor's versions call some of these classes differently.
_NOT_SMOOTH = {"LT", "LE", "GT", "GE", "Abs", "Sign", "Clip", "Maximum", "Minimum"}
_NOT_SMOOTH |= {"ScalarMaximum", "ScalarMinimum"}
_STEPPED = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod"}


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to build both distributions from one list of parameters: the mixing's, then the rest."""

    mixing_op: Any
    n_mixing: int
    kernel_op: Any
    # The kernel's own parameters, as graphs of `latent` and `inputs`.
    latent: TensorVariable
    inputs: list[TensorVariable]
    outputs: list[TensorVariable]

    def mixing(self, parameters: Sequence[Any], size: Any = None, rng: Any = None) -> list[Any]:
        """The next generator and the latent variable."""
        return draw(self.mixing_op, parameters[: self.n_mixing], size, rng)

    def kernel(
        self, latent: Any, parameters: Sequence[Any], size: Any = None, rng: Any = None
    ) -> list[Any]:
        """The next generator and the variable given `latent`, which may have any shape."""
        given = dict(zip(self.inputs, parameters[self.n_mixing :], strict=True))
        own = replay(self.outputs, {self.latent: latent, **given})
        return draw(self.kernel_op, own, size, rng)


def read_recipe(
    kernel: Callable[[TensorVariable], TensorVariable], mixing: TensorVariable
) -> tuple[Recipe, list[TensorVariable], Any]:
    """The recipe, its parameters (with all that the kernel closes over) and the implied size."""
    _check_mixing(mixing)
    if isinstance(kernel, TensorVariable) or not callable(kernel):
        raise TypeError(
            "`kernel` must be a function from the latent value to a distribution, such as "
            "`pm.Poisson.dist` or `lambda p: pm.Binomial.dist(10, p)`."
        )
    # Called once only: a closure may mean something else by the time that logp is asked for.
    latent = pt.dscalar("latent")
    variable = kernel(latent)
    _check_family(variable, "kernel's result")
    outputs = list(variable.owner.op.dist_params(variable.owner))
    sources = _sources(outputs, latent)
    inputs = [_widened(each).type() for each in sources]
    own = mixing.owner.op.dist_params(mixing.owner)
    recipe = Recipe(
        mixing_op=mixing.owner.op,
        n_mixing=len(own),
        kernel_op=variable.owner.op,
        latent=latent,
        inputs=inputs,
        outputs=replay(outputs, {latent: latent, **dict(zip(sources, inputs, strict=True))}),
    )
    parameters = [_widened(each) for each in (*own, *sources)]
    _check_smooth(recipe, [*parameters[: len(own)], *inputs])
    return recipe, parameters, _implied_size([mixing, variable], parameters, latent)


def _implied_size(
    variables: list[TensorVariable], parameters: list[TensorVariable], latent: TensorVariable
) -> Any:
    """The broadcast shape, if a distribution has a size that its parameters may not show."""
    sizes = [each.owner.op.size_param(each.owner) for each in variables]
    sized = [
        pt.empty(size)
        for size in sizes
        if not rv_size_is_none(size) and latent not in ancestors([size])
    ]
    return pt.broadcast_shape(*sized, *parameters) if sized else None


def _widened(parameter: TensorVariable) -> TensorVariable:
    return as_float64(parameter) if parameter.dtype.startswith("float") else parameter


def _sources(outputs: list[TensorVariable], latent: TensorVariable) -> list[TensorVariable]:
    """The variables that enter `outputs` beside the latent value and do not depend on it."""
    dependent, used = {latent}, []
    for node in toposort(outputs):
        if dependent.isdisjoint(node.inputs):
            continue
        if not (_is_padding(node.op) or is_elementwise(node)):
            raise UnsupportedModelError(
                f"The kernel applies {node.op} to the latent value. Each value has one scalar "
                "latent value of its own, so use elementwise operations only."
            )
        if _makes_steps(node, dependent):
            raise UnsupportedModelError(
                "The kernel rounds the latent value or branches on it, and the quadrature can "
                "miss a step. Use a smooth function, or pm.Mixture for a choice between cases."
            )
        dependent.update(node.outputs)
        used += node.inputs
    if dependent.isdisjoint(outputs):
        raise UnsupportedModelError(
            "The kernel does not use its argument. Make a parameter depend on the latent value."
        )
    return [each for each in dict.fromkeys([*used, *outputs]) if each not in dependent]


def _makes_steps(node: Any, dependent: set[Any]) -> bool:
    """Whether a number comes from rounding the latent value or from a condition on it."""
    if not isinstance(node.op, Elemwise) or node.outputs[0].dtype == "bool":
        return False
    touched = [*node.outputs, *dependent.intersection(node.inputs)]
    is_real = all(each.dtype.startswith("float") for each in touched)
    return not is_real or _scalar_name(node) in _STEPPED


def _scalar_name(node: Any) -> str:
    return type(getattr(node.op, "scalar_op", None)).__name__


def _is_padding(op: Any) -> bool:
    return isinstance(op, DimShuffle) and op.is_left_expand_dims


def is_elementwise(node: Any) -> bool:
    # Some distributions check a parameter as they convert it, which gathers conditions.
    is_condition = isinstance(node.op, All | MakeVector) and node.outputs[0].dtype == "bool"
    return is_condition or isinstance(node.op, Elemwise | CheckParameterValue)


def replay(outputs: list[TensorVariable], given: Mapping[Any, Any]) -> list[TensorVariable]:
    """Apply an elementwise graph to inputs with other numbers of axes."""
    copies = dict(given)
    for node in toposort(outputs, blockers=list(given)):
        inputs = [copies[each] for each in node.inputs]
        if _is_padding(node.op):
            results = inputs
        elif isinstance(node.op, All):
            results = [pt.all(*inputs)]
        elif isinstance(node.op, MakeVector | CheckParameterValue):
            # A condition on a scalar was not reduced, and is now an array.
            n_kept = int(isinstance(node.op, CheckParameterValue))
            results = node.op.make_node(*inputs[:n_kept], *map(pt.all, inputs[n_kept:])).outputs
        else:
            results = node.op.make_node(*inputs).outputs
        copies.update(zip(node.outputs, results, strict=True))
    return [copies[each] for each in outputs]


def is_plain(op: Any) -> bool:
    """Whether it is a proper family with scalar parameters, and is not built on others."""
    takes_parameters = isinstance(op, RandomVariable) or (
        (getattr(op, "extended_signature", None) or "").startswith("[rng],[size]")
        and not (op.inline_logprob or isinstance(op, CustomSymbolicDistRV))
    )
    return takes_parameters and not any(op.ndims_params) and op.name not in _IMPROPER


def _check_family(variable: Any, role: str) -> None:
    op = variable.owner.op if isinstance(variable, TensorVariable) and variable.owner else None
    if not isinstance(op, RandomVariable | SymbolicRandomVariable):
        raise TypeError(f"The {role} must be a distribution made with `.dist()`; got {variable}.")
    check_dist_not_registered(variable)
    if op.ndim_supp != 0:
        raise UnsupportedModelError(f"The {role} is multivariate. Use a scalar distribution.")
    if not is_plain(op):
        raise UnsupportedModelError(
            f"The {role} cannot be {type(op).__name__.removesuffix('RV')}: it must be a proper "
            "family with scalar parameters, not one built on other distributions. Apply "
            "pm.Mixture, zero inflation included, to the Compound instead."
        )


def _check_mixing(mixing: Any) -> None:
    _check_family(mixing, "mixing distribution")
    op = mixing.owner.op
    if not mixing.dtype.startswith("float"):
        raise UnsupportedModelError(
            "The mixing distribution is discrete. Sum over its values with pm.Mixture."
        )
    if isinstance(op, CustomDistRV):
        raise UnsupportedModelError(
            "The mixing distribution is a CustomDist, whose support is not known. Use one of "
            "PyMC's families, and transform the latent value in the kernel."
        )
    if op.name in _KINKED:
        raise UnsupportedModelError(
            f"The density of the mixing distribution {op.name} has a kink, across which the "
            "quadrature is not accurate. Use a family with a smooth density."
        )
    if op.name == "kumaraswamy":
        raise UnsupportedModelError(
            "The density of the mixing distribution kumaraswamy loses its digits near 1, where it "
            "may have much of its mass. Use pm.Beta."
        )
    support_of(mixing)


def _check_smooth(recipe: Recipe, parameters: list[TensorVariable]) -> None:
    """Refuse a kernel whose density changes form where the latent value passes the value."""
    _, variable = recipe.kernel(recipe.latent, parameters)
    value = pt.scalar(dtype=variable.dtype)
    for node in toposort([pm.logp(variable, value)]):
        if _scalar_name(node) in _NOT_SMOOTH and {value, recipe.latent} <= set(
            ancestors(node.inputs)
        ):
            raise _not_smooth(variable.owner.op.name)


def _not_smooth(kernel: str) -> UnsupportedModelError:
    if kernel in _INTEGRALS:
        return UnsupportedModelError(
            f"The kernel {kernel} is itself a quadrature, and one cannot run inside another. "
            "Combine the two latent values into one mixing distribution."
        )
    return UnsupportedModelError(
        f"The density of the kernel {kernel} has a jump or a kink that moves with the latent "
        "value, across which the quadrature is not accurate. Let the latent value set a parameter "
        "in which the density is smooth."
    )
