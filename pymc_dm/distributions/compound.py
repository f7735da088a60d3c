"""The general compound distribution."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import (
    Distribution,
    SymbolicRandomVariable,
    support_point,
)
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import IntervalTransform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import PoissonRV

from pymc_dm.distributions.draws import two_stage_variable
from pymc_dm.distributions.mixing import mixing_logp
from pymc_dm.distributions.numerics import as_float64
from pymc_dm.distributions.pymc_private import pymc_private, registered
from pymc_dm.distributions.quadrature import integrate
from pymc_dm.distributions.recipe import Recipe, read_recipe
from pymc_dm.distributions.supports import support_of


class CompoundRV(SymbolicRandomVariable):
    """Its inputs are the generator, the size and the recipe's parameters."""

    name = "compound"
    _print_name = ("Compound", "\\operatorname{Compound}")

    def __init__(self, *, recipe: Recipe, inputs: list[Any], **kwargs: Any) -> None:
        self.recipe = recipe
        signature = f"[rng],[size]{',()' * (len(inputs) - 2)}->[rng],()"
        super().__init__(inputs=inputs, extended_signature=signature, **kwargs)

    @classmethod
    def rv_op(
        cls, *parameters: Any, recipe: Recipe, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        def stages(inner: Any, size: Any, rng: Any) -> list[Any]:
            rng, latent = recipe.mixing(inner, size, rng)
            return recipe.kernel(latent, inner, size, rng)

        return two_stage_variable(partial(cls, recipe=recipe), stages, parameters, size, rng)

    def rebuild_rv(self, *parameters: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*parameters, recipe=self.recipe, **kwargs)


class Compound(Distribution):
    """A distribution with a random parameter, which is integrated out.

    Each value has a latent value of its own, drawn from `mixing`, and is then drawn from
    ``kernel(latent)``. The log-probability is computed by quadrature, with nodes placed for each
    value. If the quadrature does not converge, PyMC treats the parameters as invalid.

    Parameters
    ----------
    kernel : callable
        Maps the latent value, by elementwise operations, to a scalar distribution made with
        ``.dist()``. It may use the model's variables. It must be valid on all of the mixing
        distribution's support, and its density must be smooth in the latent value.
    mixing : TensorVariable
        A continuous scalar distribution made with ``.dist()``, with a smooth density on the line,
        a half line or an interval.

    Raises
    ------
    UnsupportedModelError
        If either distribution is of a kind that cannot be integrated accurately.

    Examples
    --------
    Successes in 20 trials, with a normal distribution of log odds:

    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 0, 2)
    ...     sigma = pm.HalfNormal("sigma", 1)
    ...     y = dm.Compound(
    ...         "y",
    ...         lambda log_odds: pm.Binomial.dist(20, logit_p=log_odds),
    ...         pm.Normal.dist(mu, sigma),
    ...         observed=[3, 7, 8, 12],
    ...     )
    """

    rv_type = CompoundRV
    rv_op = CompoundRV.rv_op

    @classmethod
    def dist(
        cls,
        kernel: Callable[[TensorVariable], TensorVariable],
        mixing: TensorVariable,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution with no name, as a mixture's component or for `pm.logp`."""
        recipe, parameters, size = read_recipe(kernel, mixing)
        if kwargs.get("size") is None and kwargs.get("shape") is None:
            kwargs["size"] = size
        return super().dist(parameters, recipe=recipe, **kwargs)


def _integral(
    of_kernel: Callable[[Any, Any], Any], op: CompoundRV, value: Any, inputs: Any
) -> tuple[TensorVariable, TensorVariable]:
    """The log of a probability's mean over the latent value, NaN if not converged, and a mask."""
    # PyTensor would take the logarithm of a small integer in float32.
    parameters = [each if each.dtype == "bool" else as_float64(each) for each in inputs]
    _, mixing = op.recipe.mixing(parameters)

    def log_joint(latent: TensorVariable) -> TensorVariable:
        _, kernel = op.recipe.kernel(latent, parameters)
        return of_kernel(kernel, value) + mixing_logp(mixing, latent)

    ndim = max(each.ndim for each in (value, *parameters))
    # A count's log-probability is a difference of terms of the order of count * log(count).
    is_count = not op.output_types[1].dtype.startswith("float")
    noise = 1e-14 * pt.abs(as_float64(value)) if is_count else 0.0
    logp, converged = integrate(log_joint, support_of(mixing), support_point(mixing), ndim, noise)
    # NaN as well as the check, which a model with check_bounds=False drops.
    return pt.switch(converged, logp, np.nan), converged


@registered("_logprob", CompoundRV)
def _compound_logp(
    op: CompoundRV, values: Any, rng: Any, size: Any, *inputs: Any, **kwargs: Any
) -> TensorVariable:
    logp = check_parameters(
        *_integral(pm.logp, op, values[0], inputs),
        msg="Compound's quadrature converges: it needs valid parameters, and a smooth integrand "
        "with no narrow second peak",
    )
    return logp + pt.zeros(size)


# The tails have no check: pm.Censored computes them at every value, and uses them at few.
@registered("_logcdf", CompoundRV)
def _compound_logcdf(
    op: CompoundRV, value: Any, rng: Any, size: Any, *inputs: Any, **kwargs: Any
) -> TensorVariable:
    return _integral(pm.logcdf, op, value, inputs)[0] + pt.zeros(size)


@registered("_logccdf", CompoundRV)
def _compound_logccdf(
    op: CompoundRV, value: Any, rng: Any, size: Any, *inputs: Any, **kwargs: Any
) -> TensorVariable:
    return _integral(_upper_tail, op, value, inputs)[0] + pt.zeros(size)


def _upper_tail(kernel: TensorVariable, value: TensorVariable) -> TensorVariable:
    if not isinstance(kernel.owner.op, PoissonRV):
        return pm.logccdf(kernel, value)
    # PyMC computes this tail as 1 - cdf, which loses all its digits far out.
    (rate,) = kernel.owner.op.dist_params(kernel.owner)
    count = pt.floor(as_float64(value))
    return pt.switch(count < 0, 0, pt.log(pt.gammainc(pt.maximum(count, 0) + 1, rate)))


def _typical_kernel(op: CompoundRV, parameters: Any) -> TensorVariable:
    _, mixing = op.recipe.mixing(parameters)
    return op.recipe.kernel(support_point(mixing), parameters)[1]


@registered("_support_point", CompoundRV)
def _compound_support_point(
    op: CompoundRV, rv: Any, rng: Any, size: Any, *parameters: Any
) -> TensorVariable:
    return pt.full(size, support_point(_typical_kernel(op, parameters)))


@registered("_default_transform", CompoundRV)
def _compound_transform(op: CompoundRV, rv: TensorVariable) -> Any:
    """The kernel's transform: its support does not move with the latent value."""
    kernel = _typical_kernel(op, rv.owner.inputs[2:])
    transform = pymc_private("_default_transform")(kernel.owner.op, kernel)
    if not isinstance(transform, IntervalTransform):
        return transform

    def bounds(rng: Any, size: Any, *parameters: Any) -> Any:
        return transform.args_fn(*_typical_kernel(op, parameters).owner.inputs)

    return Interval(bounds_fn=bounds)
