"""Builds the graphs of a mixture's components, for any number of values."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import DiracDeltaRV, support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.backends.functions import interpret
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.model.bounds import with_plain_constants
from pymc_dm.model.graphs import rebuild, without_shapes_of_draws
from pymc_dm.model.independence import agrees_in_pieces, rounding_error
from pymc_dm.model.mixture import Mixture, RowForm
from pymc_dm.model.parameters import Parameters
from pymc_dm.model.row_axis import BY_POSITION, row_axes
from pymc_dm.model.substitution import SHAPE_ERRORS


def log_density(
    component: TensorVariable,
    values: TensorVariable,
    column: int | None,
    n_axes: int,
    parameters: Parameters,
) -> tuple[TensorVariable, Callable[..., TensorVariable]]:
    """A component's log-probability at any number of values, and a function for as many draws.

    Given a function of a random variable, such as `support_point`, that gives its values instead.

    `column` is the component's place in a list, or None for a batch of all the components.
    `n_axes` is that of the observed variable.
    """
    own_values = values if column is None else values[:, column]
    n_vector_axes = values.ndim - 2
    padding = tuple(range(1, n_axes - n_vector_axes))
    row_shape = (1,) * len(padding) + own_values.type.shape[1 : own_values.ndim - n_vector_axes]
    point = pt.expand_dims(own_values, padding)
    # A row of independent entries that share a label.
    columns = values.type.shape[2:] if component.owner.op.ndim_supp == 0 else ()
    # Never to a narrower integer, such as the int8 of `DiracDelta.dist(0)`: 256 would become 0.
    if values.dtype == "int64" and component.dtype.startswith("float"):
        point = point.astype(component.dtype)
    shape = (*row_shape, *columns)
    resized = change_dist_size(component, (point.shape[0], *shape))
    # Before pm.logp, which may copy the graph, and the free variables would then be lost.
    (resized,) = parameters.model.replace_rvs_by_values([resized])
    (log_p,) = parameters.in_terms_of_vector([log_probability(resized, point)])
    log_p = pt.specify_shape(log_p, (None, *shape))

    def draws(of: Callable[[TensorVariable], TensorVariable] = lambda each: each) -> TensorVariable:
        (drawn,) = parameters.in_terms_of_vector([of(resized)])
        return drawn.reshape(own_values.shape).astype("float64")

    return (log_p.sum(axis=-1) if columns else log_p).squeeze(padding), draws


@builds_graphs
def row_form(mixture: Mixture, graphs: list[TensorVariable], is_batch: bool) -> RowForm:
    """The mixture's graphs on rows. `graphs` are its weights and components, as they were read."""
    covariates, parameters, k = mixture.covariates, mixture.parameters, mixture.n_components
    width = 0 if covariates is None else covariates.row.type.shape[0]
    matrix = pt.tensor("covariates", dtype="float64", shape=(None, width))

    def built(weights: TensorVariable, *components: TensorVariable) -> RowForm:
        found = [
            log_density(
                each,
                mixture.values,
                None if is_batch else column,
                mixture.observed.ndim,
                parameters,
            )
            for column, each in enumerate(components)
        ]

        def side_by_side(graphs: list[TensorVariable]) -> TensorVariable:
            return graphs[0] if is_batch else pt.stack(graphs, axis=1)

        log_p, centres = side_by_side([each for each, _ in found]), None
        draws = side_by_side([draws() for _, draws in found])
        if covariates is not None:
            with suppress(NotImplementedError, *SHAPE_ERRORS):
                centres = side_by_side([draws(centre_of) for _, draws in found])
        (weights,) = parameters.in_terms_of_vector([weights])
        length = None if matrix in ancestors([weights]) else 1
        log_weights = pt.log(pt.specify_shape(weights.reshape((length or -1, k)), (length, k)))
        log_joint = pt.specify_shape(log_weights + log_p, (None, k))
        return RowForm(matrix, log_joint, log_weights, draws, centres)

    if covariates is None:
        return built(*graphs)
    with suppress(NotImplementedError, *SHAPE_ERRORS):
        if _agrees(mixture, form := built(*covariates.on_rows(matrix))):
            return form
    # Some graph suits one length only. One row at a time is slower, but cannot fail.
    values = [each for each in built(*graphs)[-2:] if each is not None]
    one_row = covariates.freed([mixture.log_joint, mixture.log_weights, *values])
    single = pt.tensor(dtype=mixture.values.dtype, shape=mixture.values.type.shape[1:])
    one_row = rebuild(one_row, {mixture.values: single[None]})
    log_joint, log_weights, draws, *centres = vectorize_graph(
        one_row, {single: mixture.values, covariates.row: matrix}
    )
    centre = centres[0][:, 0] if centres else None
    return RowForm(matrix, log_joint[:, 0], pt.atleast_2d(log_weights), draws[:, 0], centre)


def check_custom_density(
    mixture: Mixture, graphs: list[TensorVariable], is_batch: bool, data: Array
) -> None:
    """Refuse a density of the user's own in which one observation's depends on the others."""
    covariates, parameters, values = mixture.covariates, mixture.parameters, mixture.values
    data = data.reshape(-1, 1, *values.type.shape[2:])
    rows = np.zeros((len(data), 0)) if covariates is None else covariates.matrix({})
    matrix = pt.tensor(dtype="float64", shape=(None, rows.shape[1]))
    x = parameters.initial_vector() + np.random.default_rng(0).uniform(0, 0.3, parameters.size)
    data = np.broadcast_to(data, (len(data), *values.type.shape[1:]))
    try:
        _, *components = graphs if covariates is None else covariates.on_rows(matrix)
        log_p = [
            log_density(e, values, None if is_batch else i, mixture.observed.ndim, parameters)[0]
            for i, e in enumerate(components)
        ]
        found = row_axes(log_p, {values: 0, matrix: 0})
        if (lowest := min(found.get(each, 0) for each in log_p)) >= 0:
            return
        function = interpret([parameters.vector, values, matrix], log_p)
        whole = [each.reshape(len(each), -1) for each in function(x, data, rows)]
    except (NotImplementedError, *SHAPE_ERRORS):
        # The graph suits one length only, so it cannot have been meant for the rows together.
        return

    def of_rows(some: Array) -> list[Array]:
        found = (each.reshape(len(each), -1) for each in function(x, data[some], rows[some]))
        # One row with invalid parameters makes all that go with it NaN.
        return [np.where(np.isnan(w[some]), np.nan, e) for w, e in zip(whole, found, strict=True)]

    if lowest == BY_POSITION or not agrees_in_pieces(
        whole, of_rows, len(data), rounding_error(log_p)
    ):
        raise UnsupportedModelError(
            f"The pm.CustomDist in {mixture.name!r} ties the observations together: the "
            "log-probability of one depends on its position, or on the others. Compute each from "
            "its own value and parameters, and pass any lagged values as a parameter. For hidden "
            "states, use pymc_extras' DiscreteMarkovChain in place of a forward algorithm."
        )


def centre_of(component: TensorVariable) -> TensorVariable:
    return without_shapes_of_draws(support_point(component))


def _agrees(mixture: Mixture, form: RowForm) -> bool:
    """Whether rows together have the log-probabilities that each has alone."""
    assert mixture.covariates is not None
    parameters, examples = mixture.parameters, mixture.covariates.examples
    x = parameters.initial_vector() + np.random.default_rng(0).uniform(0, 0.3, parameters.size)
    values = np.full(
        (len(examples), *mixture.values.type.shape[1:]), 1 if mixture.kind.discrete else 0.6
    )
    inputs = [parameters.vector, mixture.values]
    (together,) = interpret([*inputs, form.covariates], [form.log_joint])(x, values, examples)
    one_row = interpret([*inputs, mixture.covariates.row], [mixture.log_joint])
    alone = np.concatenate([one_row(x, values[:1], row)[0] for row in examples])
    return together.shape == alone.shape and np.allclose(together, alone, equal_nan=True)


def log_probability(component: TensorVariable, point: TensorVariable) -> TensorVariable:
    if isinstance(component.owner.op, DiracDeltaRV):
        # PyMC's takes any value within 1e-8 for the point itself, however small the data are.
        return pt.switch(pt.eq(point, component.owner.inputs[-1]), 0, np.float64(-np.inf))
    return without_shapes_of_draws(pm.logp(with_plain_constants(component), point, warn_rvs=False))
