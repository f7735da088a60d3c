"""Lets a `build` that lists its components make the model with one."""

from collections.abc import Callable
from threading import get_ident
from typing import Any
from unittest.mock import patch

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, convert_shape, convert_size, find_size
from pytensor.tensor import TensorVariable

from pymc_dm.backends.functions import interpret
from pymc_dm.backends.lock import builds_graphs
from pymc_dm.model.graphs import without_shapes_of_draws


@builds_graphs
def build_one(build: Callable[[int, Any], pm.Model], data: Any) -> pm.Model:
    """`build(1, data)`, in which a mixture of a list of one distribution is that distribution.

    PyMC takes such a list for a batch of components, and fails before there is a model to mend.
    """
    original, thread = pm.Mixture.dist, get_ident()

    def dist(w: Any, comp_dists: Any, **keywords: Any) -> TensorVariable:
        if (
            get_ident() != thread
            or not isinstance(comp_dists, list | tuple)
            or len(comp_dists) != 1
        ):
            return original(w, comp_dists, **keywords)
        (single,) = comp_dists
        n_axes = single.owner.op.ndim_supp
        shapes = [without_shapes_of_draws(each.shape) for each in (pt.as_tensor(w), single)]
        of_weights, shape = interpret([], shapes)()
        if of_weights[-1] > 1 or shape[: len(shape) - n_axes][-1:].tolist() == [1]:
            return original(w, single, **keywords)
        size = find_size(
            convert_shape(keywords.get("shape")), convert_size(keywords.get("size")), n_axes
        )
        return single if size is None else change_dist_size(single, size)

    with patch.object(pm.Mixture, "dist", staticmethod(dist)):
        return build(1, data)
