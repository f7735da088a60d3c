"""Decides whether each row's results come from that row alone, for every row."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_dm.arrays import Array
from pymc_dm.model.substitution import SHAPE_ERRORS


def agrees_in_pieces(
    whole: Sequence[Array], of_rows: Callable[[Array], Sequence[Array]], n: int, tolerance: float
) -> bool:
    """Whether all n rows give the same when they are shuffled, and taken 1, 1, 2, 4... at a time.

    `of_rows` maps some positions to their results. Each result is (row or 1, entry).
    """
    order = np.random.default_rng(0).permutation(n)
    usual = [
        np.median(np.abs(np.nan_to_num(each[:: n // 1000 + 1], posinf=0, neginf=0)))
        for each in whole
    ]
    for rows in np.split(order, 2 ** np.arange((n - 1).bit_length())):
        try:
            for every, some, size in zip(whole, of_rows(rows), usual, strict=True):
                own = every if len(every) == 1 else every[rows]
                is_alike = len(every) in (1, n) and own.shape[1] == some.shape[1]
                if not (
                    is_alike and np.allclose(own, some, tolerance, tolerance * size, equal_nan=True)
                ):
                    return False
        except SHAPE_ERRORS:
            return False
    return True


def rounding_error(graphs: Sequence[TensorVariable]) -> float:
    """The relative difference that another order of the arithmetic may make to these graphs."""
    is_narrow = any(
        getattr(each, "dtype", "") == "float32"
        for each in ancestors(graphs)
        if each.owner or getattr(each, "ndim", 0)
    )
    return 1e-5 if is_narrow else 1e-10
