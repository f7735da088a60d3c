"""Integrates a peaked function over a support, with nodes placed for each element.

Three passes each evaluate the function on a grid along a new first axis: one finds the peak, one
measures its width and reach, and one sums. None loops, so the graph can be a single C module.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_dm.distributions.numerics import clip, held, leading
from pymc_dm.distributions.supports import Support

LogFunction = Callable[[TensorVariable], TensorVariable]

# Each round of the search narrows it 32-fold. The grid holds its own centre, so a mixing
# distribution that is a mere spike at its support point is not lost.
_ROUNDS = 8
_HALF_GRID = 32
_DISTANCES = 2.0 ** np.arange(-40, 41)
_PROBES = np.concatenate([-_DISTANCES[::-1], _DISTANCES])
# The nodes cover the range in which the integrand is within exp(-_DROP) of its peak.
_DROP = 25.0
_NODES = 160
# The distance between the two points that give a tail's slope.
_BASELINE = 4 * math.log(2)
# Those points go this far past a support's limits, to within a few floats of its bound.
_OVERRUN = 14 * math.log(2)
# The trapezoid rule's error is the integrand's spectrum at one cycle a node. It is checked at a
# little under half of that, where the spectrum is far larger and can be seen from the same nodes.
_PHASES = 0.9 * np.pi * np.arange(_NODES)
_RIPPLE = 1e-5


def integrate(
    log_function: LogFunction, support: Support, start: TensorVariable, ndim: int, noise: Any
) -> tuple[TensorVariable, TensorVariable]:
    """The log of an integral, and a mask of the elements for which it converged.

    `log_function` broadcasts latent values against `ndim` axes of its own, with a rounding error
    of about `noise`. The search for its peak begins at the latent value `start`.
    """

    def explore(latent: TensorVariable) -> TensorVariable:
        # The first two passes go far beyond where the function's parameters need be valid.
        height = _without_checks(log_function(latent), latent)
        return pt.switch(height < np.inf, height, -np.inf)

    peak = held(_find_peak(explore, support, start, ndim))
    scale, below, above = map(held, _measure(explore, support, peak, ndim))

    # Even steps in u resolve the peak, and still reach the end of a slowly falling tail.
    first, last = -pt.arcsinh(below / scale), pt.arcsinh(above / scale)
    step = (last - first) / (_NODES - 1)
    u = first + step * leading(np.arange(_NODES), ndim)
    terms = _extended(log_function, support, peak + scale * pt.sinh(u)) + pt.log(pt.cosh(u))
    top = held(terms.max(axis=0))
    # The clip changes nothing, but keeps rewrites from regrouping a difference of huge sums.
    weights = pt.exp(clip(terms - top, -700, 1))
    total = weights.sum(axis=0)

    noise = noise + 1e-14 * pt.maximum(-top, 0)
    cosine, sine = ((weights * leading(f(_PHASES), ndim)).sum(axis=0) for f in (np.cos, np.sin))
    is_smooth = pt.sqrt(cosine**2 + sine**2) <= (_RIPPLE + noise) * total
    # A second peak may be so narrow that it shows only as a sharp bend between low nodes.
    bend = _bend_at_peaks(terms)
    has_spike = ((bend > 3 + 10 * noise) & (terms[1:-1] + bend > top - _DROP)).any(axis=0)
    is_zero = pt.eq(top, -np.inf)
    log_integral = pt.switch(is_zero, -np.inf, top + pt.log(total * scale * step))
    return log_integral, is_zero | (is_smooth & ~has_spike)


def _find_peak(
    log_function: LogFunction, support: Support, start: TensorVariable, ndim: int
) -> TensorVariable:
    """The coordinate of the highest point, by grids that close in on it."""
    centre, limits = support.coordinate(start), support.limits
    # A coordinate on the line is not yet a logarithm, so the search makes it one.
    reach = 36.0 if limits is None else 256.0

    def coordinate(s: Any) -> TensorVariable:
        return centre + pt.sinh(s) if limits is None else clip(s, *limits)

    best = 0.0 if limits is None else coordinate(centre)
    for _ in range(_ROUNDS):
        reach /= _HALF_GRID
        grid = best + leading(reach * np.arange(-_HALF_GRID, _HALF_GRID + 1), ndim)
        latent, log_slope = support.latent(coordinate(grid))
        index = pt.argmax(log_function(latent) + log_slope, axis=0)
        best = best + np.float64(reach) * (index - _HALF_GRID)
        if limits is not None:
            best = coordinate(best)
    return coordinate(best)


def _measure(
    log_function: LogFunction, support: Support, peak: TensorVariable, ndim: int
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """The peak's scale, and how far below and above it the integrand matters."""
    probes, inner = leading(_PROBES, ndim), leading(_PROBES[1:-1], ndim)
    heights = _extended(log_function, support, peak + probes)
    has_fallen = heights < heights.max(axis=0) - 1
    width = pt.switch(has_fallen, pt.abs(probes), _DISTANCES[-1]).min(axis=0)

    # A probe covers an interval as long as its distance from the peak, and may miss its top.
    masses = heights[1:-1] + pt.log(pt.abs(inner))
    matters = masses + _bend_at_peaks(heights) >= masses.max(axis=0) - _DROP
    reach = pt.switch(matters, 2 * inner, 0)
    return width / 3, pt.maximum(-reach.min(axis=0), width), pt.maximum(reach.max(axis=0), width)


def _bend_at_peaks(heights: TensorVariable) -> TensorVariable:
    """For a grid's inner points: minus the second difference at a local maximum, elsewhere 0."""
    rise, fall = heights[1:-1] - heights[:-2], heights[1:-1] - heights[2:]
    return pt.switch((rise > 0) & (fall >= 0), rise + fall, 0)


def _extended(log_function: LogFunction, support: Support, t: TensorVariable) -> TensorVariable:
    """The log integrand in the support's coordinate, taken as a straight line past its limits.

    A density is a power of the distance there, and may still hold much mass: a gamma of shape
    0.001 has half of it below the smallest float.
    """
    if support.limits is None:
        return log_function(t)
    low, high = support.limits
    outward = pt.sign(t - clip(t, low, high))
    is_second = leading(np.array([0, 1]), t.ndim)
    wanted = held(clip(t, low - _OVERRUN, high + _OVERRUN) - is_second * _BASELINE * outward)
    latent, _ = support.latent(wanted)
    # So near a bound the latent value is coarsely rounded: use the points that it really has.
    actual = held(pt.switch(outward, support.coordinate(latent), wanted))
    pair = log_function(latent) + support.latent(actual)[1]
    share = held(pt.switch(outward, (t - actual[0]) / (actual[1] - actual[0]), 0))
    shares = pt.switch(is_second, share, 1 - share)
    return pt.switch(pt.isinf(pair), pair, shares * pair).sum(axis=0)


def _without_checks(output: TensorVariable, latent: TensorVariable) -> TensorVariable:
    """Copy the part of a graph that depends on `latent`, less its parameter checks."""
    copies = {latent: latent}
    for node in toposort([output], blockers=[latent]):
        if any(each in copies for each in node.inputs):
            inputs = [copies.get(each, each) for each in node.inputs]
            is_check = isinstance(node.op, CheckParameterValue)
            outputs = inputs[:1] if is_check else node.op.make_node(*inputs).outputs
            copies.update(zip(node.outputs, outputs, strict=True))
    return copies.get(output, output)
