"""The divergence posterior's log density, in the form that PyMC's NUTS takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.model.core import ValueGradFunction
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import compile_for
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.data.groups import Group
from pymc_dm.density.cells import Cells
from pymc_dm.errors import UnsupportedModelError, listing
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.routes import compile_model
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.inference.fitted import Fitted
from pymc_dm.objective.prior import log_prior_graph


def compiled_for(
    divergence: object, model: pm.Model | None, backend: str = "auto", marginalize: object = False
) -> CompiledModel | UnitModel:
    """A compiled model whose model's Potentials are going to count, as part of the prior."""
    return compile_model(
        divergence, model=model, backend=backend, marginalize=marginalize, for_sampling=True
    )


def of_parameters(compiled: CompiledModel | UnitModel) -> pm.Model:
    """A view of the model with no likelihood, and none of the variables that a fit sums out.

    It shares the user's variables, and changes nothing of theirs.
    """
    model, parameters = compiled.model, compiled.parameters
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    observed = set(model.observed_RVs)
    view.free_RVs, view.observed_RVs = list(parameters.variables), []
    view.deterministics = [each for each in model.deterministics if parameters.determine(each)]
    view.potentials = list(model.potentials)
    left_out = {*observed, *model.free_RVs, *model.deterministics} - {
        *view.free_RVs,
        *view.deterministics,
    }
    view.named_vars = {
        name: each for name, each in model.named_vars.items() if each not in left_out
    }
    # PyMC 5 builds the log-probability of every variable in these, whichever it was asked for.
    for name in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
        setattr(view, name, {each: getattr(model, name)[each] for each in view.free_RVs})
    view.values_to_rvs = {value: each for each, value in view.rvs_to_values.items()}
    return view


@builds_graphs
def weighted_likelihood(fitted: Fitted) -> TensorVariable:
    """A fit's weighted log-likelihood as a graph of the model's variables, for another sampler."""
    parameters, terms = fitted.problem.mixture.parameters, []
    transforms = parameters.model.rvs_to_transforms
    blocks = {
        block: pt.specify_shape(
            (v if transforms[v] is None else transforms[v].forward(v, *v.owner.inputs)).astype(
                "float64"
            ),
            block.type.shape,
        )
        for block, v in zip(parameters.blocks, parameters.variables, strict=True)
    }
    for group in fitted.groups:
        mixture, cells, rows = group.part.mixture, group.cells, group.objective
        weights = group.at.adjustment_slope
        form, kept = mixture.row_form(), weights > 1e-12
        values = np.repeat(cells.points[kept, None], mixture.n_components, axis=1)
        data = {
            mixture.values: pt.constant(values),
            form.covariates: pt.constant(rows.covariates[kept]),
        }
        log_volume = (cells.log_volume - cells.log_volume.max(axis=1, keepdims=True))[kept]
        log_joint = graph_replace(form.log_joint, blocks | data, strict=False) + log_volume
        terms.append((pt.logsumexp(log_joint, axis=1) * (cells.counts * weights)[kept]).sum())
    return pt.add(*terms)


def check_proper(model: pm.Model) -> None:
    """Refuse flat priors, under which a bounded divergence leaves infinite mass far away."""
    in_potentials = set(ancestors(model.potentials, blockers=model.free_RVs))
    flat = [
        repr(each.name)
        for each in model.free_RVs
        if isinstance(each.owner.op, FlatRV | HalfFlatRV) and each not in in_potentials
    ]
    if flat:
        raise UnsupportedModelError(
            f"The prior of {listing(flat)} is flat. A robust divergence levels off far from the "
            "data, so the posterior would be improper. Give it a proper prior, however wide."
        )


class LogPosterior:
    """``log prior - n D`` and its gradient, on the unconstrained vector."""

    def __init__(
        self, compiled: CompiledModel, groups: list[Group], cells: list[Cells | Array]
    ) -> None:
        """`cells` has each table's cells, or for rows their weights."""
        self._compiled, self._groups, self._cells = compiled, groups, cells
        problem = compiled.prepare(groups)
        parts = [
            part.objective.on(each) if isinstance(each, Cells) else part.objective.weighted(each)
            for part, each in zip(problem.parts, cells, strict=True)
        ]
        self._objective = problem.objective.with_parts(parts)
        self._compile_prior(compiled)

    def _compile_prior(self, compiled: CompiledModel | UnitModel) -> None:
        self.parameters = parameters = compiled.parameters
        self._prior, _ = compile_for(
            compiled.backend_used, [parameters.vector], log_prior_graph(parameters)
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        x = np.array(x, dtype=np.float64)
        with np.errstate(all="ignore"):
            prior, slope = self._prior(x)
            if np.isfinite(prior) and (found := self._log_likelihood(x))[0] > -np.inf:
                return float(prior) + found[0], slope + found[1]
        return -np.inf, np.zeros(len(x))

    def _log_likelihood(self, x: Array) -> tuple[float, Array]:
        at, n = self._objective.divergence(x), self._objective.n_observations
        return -n * at.value, -n * at.gradient

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled functions do not pickle; another process finds them in the compile cache.
        compiled, backend = self._compiled, self._compiled.backend_used
        return _rebuilt, (compiled.divergence, compiled.model, backend, self._groups, self._cells)

    @builds_graphs
    def for_nuts(self) -> ValueGradFunction:
        """The same as a PyTensor function. It is one Op, so it is not worth compiling."""
        size = self.parameters.size
        vector = pt.tensor("theta", dtype=pytensor.config.floatX, shape=(size,))
        return ValueGradFunction(
            [_ValueAndGradient(self)(vector)[0]],
            [vector],
            initial_point={"theta": np.zeros(size, dtype=vector.dtype)},
            ravel_inputs=True,
            mode=Mode("py", "fast_compile"),
            trust_input=True,
        )


def _rebuilt(
    divergence: object,
    model: pm.Model,
    backend: str,
    groups: list[Group],
    cells: list[Cells | Array],
) -> LogPosterior:
    compiled = compiled_for(divergence, model, backend)
    assert isinstance(compiled, CompiledModel)
    with compiled.in_use():
        return LogPosterior(compiled, groups, cells)


class _ValueAndGradient(Op):
    """Calls a `LogPosterior`. Its second output is the gradient of its first."""

    def __init__(self, function: LogPosterior) -> None:
        self._function = function

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [pt.dscalar(), x.type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        value, gradient = self._function(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient.astype(inputs[0].dtype)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The divergence posterior has no second derivative.")
        return [cotangents[0].astype(outputs[1].dtype) * outputs[1]]

    if not hasattr(Op, "pullback"):
        # PyTensor 2.
        L_op = pullback
