"""The graph rewrites of a fit: PyTensor's, less BLAS, and a few of our own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.basic import constant_folding
from pytensor.tensor.shape import Shape

from pymc_dm.backends.linear_algebra import invert_once, known_root, unbatched
from pymc_dm.backends.pytensor_private import inline_ofg_node


def has_inner_graph(node: Any) -> bool:
    """Whether a node is an OpFromGraph, or a batch of one."""
    return isinstance(node.op.core_op if isinstance(node.op, Blockwise) else node.op, OpFromGraph)


def inlined(node: Any) -> Any:
    """A node's outputs by way of its inner graph, or None if it has none.

    Left whole, that graph would be compiled by itself, in PyTensor's default mode.
    """
    if not has_inner_graph(node):
        return None
    if isinstance(node.op, OpFromGraph):
        return inline_ofg_node(node)
    core = node.op.core_op.make_node(*(each.type() for each in node.op.core_op.inner_inputs))
    # On stand-ins, or PyTensor would infer the shapes of the whole graph at each new node.
    given = [each.type() for each in node.inputs]
    batched = vectorize_graph(inline_ofg_node(core), dict(zip(core.inputs, given, strict=True)))
    return _grafted(_rewritten(batched, _known_shape, constant_folding), given, node.inputs)


def _grafted(graphs: Sequence[Any], stand_ins: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """Copies of the graphs on the real inputs, with no walk through those inputs' own graphs."""
    copies = dict(zip(stand_ins, inputs, strict=True))
    for node in toposort(graphs):
        copy = node.clone_with_new_inputs([copies.get(each, each) for each in node.inputs])
        copies.update(zip(node.outputs, copy.outputs, strict=True))
    return [copies.get(each, each) for each in graphs]


@node_rewriter([Shape])
def _known_shape(fgraph: Any, node: Any) -> Any:
    shape = getattr(node.inputs[0].type, "shape", [None])
    return None if None in shape else [pt.constant(np.array(shape, dtype="int64"))]


@node_rewriter([OpFromGraph, Blockwise])
def _inline(fgraph: Any, node: Any) -> Any:
    return inlined(node)


@node_rewriter(None)
def _eagerly(fgraph: Any, node: Any) -> Any:
    """A loop over several rows at once cannot skip a branch.

    This comes after the gradient, so no NaN can leak.
    """
    # The two stacks keep this Op in different modules.
    if type(node.op).__name__ != "IfElse":
        return None
    condition, *branches = node.inputs
    pairs = zip(branches, branches[len(node.outputs) :], node.outputs, strict=False)
    return [pt.specify_shape(pt.switch(condition, a, b), out.type.shape) for a, b, out in pairs]


@node_rewriter(None)
def _plain_softmax(fgraph: Any, node: Any) -> Any:
    """PyTensor 2 has these as Ops of their own, whose SciPy takes longer than a small pass."""
    if (name := type(node.op).__name__) not in ("Softmax", "LogSoftmax", "SoftmaxGrad"):
        return None
    along = {"axis": node.op.axis, "keepdims": True}
    if name == "SoftmaxGrad":
        product = node.inputs[0] * node.inputs[1]
        return [product - product.sum(**along) * node.inputs[1]]
    shifted = node.inputs[0] - node.inputs[0].max(**along)
    total = (terms := pt.exp(shifted)).sum(**along)
    return [terms / total if name == "Softmax" else shifted - pt.log(total)]


@node_rewriter([pt.log, pt.log1p])
def _log_of_sigmoid(fgraph: Any, node: Any) -> Any:
    """log(p) and log(1 - p) as softplus, which is finite for any logit. PyTensor misses most."""
    p, sign = node.inputs[0], -1
    if node.op == pt.log1p:
        p, sign = _negated(p), 1
    logit = None if p is None else _logit(p)
    return None if logit is None else [-pt.softplus(sign * logit).astype(node.outputs[0].dtype)]


def _negated(graph: Any) -> Any:
    """x, if the graph is -x."""
    if (node := graph.owner) is None:
        return None
    if node.op == pt.mul and len(node.inputs) == 2:
        return node.inputs[1] if np.all(getattr(node.inputs[0], "data", 0) == -1) else None
    return node.inputs[0] if node.op == pt.neg else None


def _logit(graph: Any) -> Any:
    """x, if the graph is sigmoid(x) with any change of axes."""
    if (node := graph.owner) is None:
        return None
    if isinstance(node.op, DimShuffle) and (inner := _logit(node.inputs[0])) is not None:
        return node.op(inner)
    return node.inputs[0] if node.op == pt.sigmoid else None


def before_gradient(graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Copies with the rewrites from which the gradient gains too, in speed or in stability."""
    graphs = _rewritten(graphs, known_root, invert_once, unbatched)
    return _rewritten(rewrite_pregrad(graphs), _log_of_sigmoid)


def _rewritten(graphs: Sequence[TensorVariable], *rewriters: Any) -> list[TensorVariable]:
    graph = FunctionGraph(outputs=list(graphs), copy_inputs=False, copy_orphans=False)
    dfs_rewriter(*rewriters).rewrite(graph)
    return list(graph.outputs)


# These graphs need no BLAS, and looking for one is slow and warns on a pip install.
_WITHOUT_BLAS = RewriteDatabaseQuery(["fast_run"], exclude=["BlasOpt", "c_blas", "local_usmm"])
# Ours run before PyTensor's, and again before it specialises the graph.
_WITH_OURS = _WITHOUT_BLAS.register(
    *((dfs_rewriter(_inline, _eagerly, invert_once), position) for position in (0.05, 1.9))
)
# A fused Op would run element by element in Python, and the C backend fuses loops by itself.
# Looking for useless slices takes a tenth of the rewriting, and a slice costs neither anything.
_UNFUSED = _WITH_OURS.excluding("fusion", "inplace", "local_useless_subtensor")
# After all that could put a softmax together again, and before the last merge of equal nodes.
FOR_C = _UNFUSED.register((dfs_rewriter(_plain_softmax), 48.9))
# After that rewrite, a Scan would make room for all of its steps though only the last is wanted.
# PyMC's draws from a truncated distribution have 10,000 steps.
FOR_NUMPY = FOR_C.excluding("local_useless_inc_subtensor_alloc")
FOR_NUMBA = _WITH_OURS.including("numba")
