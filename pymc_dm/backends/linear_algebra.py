"""Rewrites that spare a multivariate normal most of its linear algebra."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape


@node_rewriter([Blockwise])
def invert_once(fgraph: Any, node: Any) -> Any:
    """Multivariate normals would otherwise solve a system, and form a matrix, for every row."""
    op = node.op.core_op
    if type(op).__name__ != "SolveTriangular" or op.b_ndim != 1:
        return None
    matrix, rows = node.inputs
    if matrix.ndim < 3 or not matrix.type.broadcastable[0] or rows.type.broadcastable[0]:
        return None
    identity = pt.eye(matrix.type.shape[-1] or matrix.shape[-1], dtype=matrix.dtype)
    inverse = pt.linalg.solve_triangular(
        matrix[0], identity, lower=op.lower, unit_diagonal=op.unit_diagonal, b_ndim=2
    )
    solved = pt.moveaxis(pt.moveaxis(rows, 0, -2) @ inverse.mT, -2, 0)
    return [pt.specify_shape(solved, node.outputs[0].type.shape)]


@node_rewriter([Blockwise])
def unbatched(fgraph: Any, node: Any) -> Any:
    """A batch of one as the Op itself, whose gradient is far simpler."""
    axes = tuple(range(node.op.batch_ndim(node)))
    if not all(each.type.broadcastable[axis] for each in node.inputs for axis in axes):
        return None
    found = node.op.core_op.make_node(*(each.squeeze(axes) for each in node.inputs)).outputs
    return [pt.expand_dims(each, axes) for each in found]


@node_rewriter([Blockwise])
def known_root(fgraph: Any, node: Any) -> Any:
    """PyMC squares the Cholesky factor that it is given, and then takes the root of that.

    This loses half of the digits, and its gradient is most of the work on the parameters.
    """
    if type(node.op.core_op).__name__ != "Cholesky" or not node.op.core_op.lower:
        return None
    product = _unpadded(node.inputs[0]).owner
    if product is None or not isinstance(getattr(product.op, "core_op", product.op), Dot):
        return None
    root, turned = product.inputs
    if not (_is_transpose(turned, root) and _is_lower_triangular(root)):
        return None
    signs = pt.switch(pt.diagonal(root, axis1=-2, axis2=-1) < 0, -1, 1)
    (output,) = node.outputs
    found = pt.atleast_Nd(root * signs[..., None, :], n=output.ndim)
    return [pt.specify_shape(found, output.type.shape)]


def _unpadded(matrices: Any) -> Any:
    """The same without any leading axes of length one that were added to them."""
    while (node := matrices.owner) is not None:
        is_padding = isinstance(node.op, DimShuffle) and node.op.is_left_expand_dims
        if not (is_padding or isinstance(node.op, SpecifyShape)) or node.inputs[0].ndim < 2:
            break
        matrices = node.inputs[0]
    return matrices


def _is_transpose(turned: Any, matrices: Any) -> bool:
    *leading, rows, columns = range(matrices.ndim)
    order = getattr(getattr(turned.owner, "op", None), "new_order", ())
    return tuple(order) == (*leading, columns, rows) and turned.owner.inputs[0] is matrices


def _is_lower_triangular(matrices: Any) -> bool:
    """Whether each was made as `expand_packed_triangular` makes one, from zeros."""
    if (node := _unpadded(matrices).owner) is None:
        return False
    if isinstance(node.op, Join):
        # PyTensor 2 has the axis as an input.
        parts = [each for each in node.inputs if each.ndim]
        is_stack = all(_unpadded(each).ndim == 2 for each in parts)
        is_stack &= node.outputs[0].type.shape[:-2] == (len(parts),)
        return is_stack and all(map(_is_lower_triangular, parts))
    if type(node.op).__name__ != "AdvancedIncSubtensor" or node.outputs[0].ndim != 2:
        return False
    filled, _, *indices = node.inputs
    filled = (
        filled.owner.inputs[0] if filled.owner and isinstance(filled.owner.op, Alloc) else filled
    )
    if len(indices) != 2 or not all(isinstance(each, Constant) for each in (filled, *indices)):
        return False
    rows, columns = (each.data for each in indices)
    if not all(np.ndim(each) and each.dtype.kind == "i" for each in (rows, columns)):
        return False
    return bool(not np.any(filled.data) and np.all((rows >= columns) & (columns >= 0)))
