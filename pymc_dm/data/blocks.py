"""Rows that are read a block at a time, so that memory does not grow with their number."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

from pymc_dm.arrays import Array

Summary = TypeVar("Summary")
# From a block's values and frequencies.
Summarise = Callable[[Array, Array | None], Summary]
# From the summaries of two neighbouring stretches of rows, the earlier first.
Merge = Callable[[Summary, Summary], Summary]

# Up to this many rows are handled in one piece, and every distinct value is kept.
FEW_ROWS = 2**22
_BLOCK_ROWS = 2**20
# This many stay in the processor's cache from one operation to the next.
CACHED_ROWS = 2**16


class Blocks(Protocol):
    """Values, with their frequencies or without."""

    def reduce(self, summarise: Summarise[Summary], merge: Merge[Summary]) -> Summary:
        """Read all of the rows once."""


@dataclass(frozen=True)
class LocalBlocks:
    """Arrays in this process, or mapped from a file."""

    values: Array
    frequencies: Array | None = None

    def pieces(self, size: int = _BLOCK_ROWS) -> Iterator[tuple[Array, Array | None]]:
        """Views of the values and the frequencies, in order; at least one pair."""
        for start in range(0, max(len(self.values), 1), size):
            rows = slice(start, start + size)
            yield self.values[rows], None if self.frequencies is None else self.frequencies[rows]

    def reduce(self, summarise: Summarise[Summary], merge: Merge[Summary]) -> Summary:
        return merged(list(self.pieces()), lambda block: summarise(*block), merge)


Piece = TypeVar("Piece")


def merged(
    pieces: list[Piece], summarise: Callable[[Piece], Summary], merge: Merge[Summary]
) -> Summary:
    """Merge by halves, so that few summaries are held at once and none is copied often."""
    if len(pieces) == 1:
        return summarise(pieces[0])
    half = len(pieces) // 2
    return merge(merged(pieces[:half], summarise, merge), merged(pieces[half:], summarise, merge))
