"""What one observation is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DataKind:
    """What one observation is."""

    discrete: bool
    # The length of a vector, or None for a number.
    dimension: int | None = None
    # Whether the model has each vector as a column.
    is_transposed: bool = False
