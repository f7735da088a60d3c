"""Parses linear equations in a result's labels. No part of the text is ever run."""

import re
from collections.abc import Sequence

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.errors import listing

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NAME = re.compile(r"[^\W\d]\w*(\[[^\]]*\])?")
_MOST_BRACKETS = 50


def parse_equations(text: str, labels: Sequence[str]) -> list[tuple[str, Array, float]]:
    """For each equation ``coefficients @ quantities = value``: its text, and those two.

    A variable's name stands for each of its entries in turn.
    """
    parser = _Parser(text, labels)
    with np.errstate(all="ignore"):
        found = parser.equations()
        while parser.take(","):
            found += parser.equations()
    if parser.rest:
        raise parser.expected("an operator or a comma")
    return found


class _Parser:
    """Reads from the left. An expression has rows of each label's coefficient, and a constant."""

    def __init__(self, text: str, labels: Sequence[str]) -> None:
        self.text, self.rest, self.labels, self.depth = text, text.strip(), labels, 0
        self.places: dict[str, list[int]] = {}
        for place, label in enumerate(labels):
            if label.endswith("]"):
                self.places.setdefault(label.partition("[")[0], []).append(place)
        self.places |= {label: [place] for place, label in enumerate(labels)}

    def take(self, *symbols: str) -> str:
        """Move past the first of these that comes next, and return it, or else ''."""
        found = next((each for each in symbols if self.rest.startswith(each)), "")
        self.rest = self.rest[len(found) :].lstrip()
        return found

    def error(self, cause: str) -> ValueError:
        return ValueError(
            f"The null {self.text!r} cannot be read: {cause}. Write linear equations in the labels "
            "of dm.summary, such as 'b[1] = 2 * b[0], b[2] = 0'."
        )

    def expected(self, what: str) -> ValueError:
        where = f"at {self.rest[:20]!r}" if self.rest else "at its end"
        return self.error(f"it needs {what} {where}")

    def equations(self) -> list[tuple[str, Array, float]]:
        """One equation, or a chain such as ``a = b = 0``."""
        found, start, left = [], self.rest, self.sum()
        while self.take("==", "="):
            following, right = self.rest, self.sum()
            written, gap = start[: len(start) - len(self.rest)].strip(), self.added(left, -right)
            if not np.isfinite(gap).all():
                raise self.error(f"{written!r} divides by zero, or has too large a number")
            if not gap[:, :-1].any(axis=1).all():
                raise self.error(f"{written!r} restricts no quantity")
            found += [(repr(written), row[:-1], -float(row[-1])) for row in gap]
            start, left = following, right
        if not found:
            raise self.expected("one of + - * / =")
        return found

    def added(self, left: Array, right: Array) -> Array:
        if len({len(left), len(right)} - {1}) > 1:
            raise self.error(f"it joins variables of {len(left)} and {len(right)} entries")
        return np.asarray(left + right)

    def sum(self) -> Array:
        total = self.product()
        while self.rest.startswith(("+", "-")):
            total = self.added(total, self.product())
        return total

    def product(self) -> Array:
        left = self.factor()
        while symbol := self.take("**", "^", "*", "/"):
            right = self.factor()
            if symbol == "*" and not left[:, :-1].any():
                left, right = right, left
            if symbol not in ("*", "/") or right[:, :-1].any():
                raise self.error("it is not linear, so make that term a pm.Deterministic")
            left = left * right[0, -1] if symbol == "*" else left / right[0, -1]
        return left

    def factor(self) -> Array:
        sign, found = 1, np.zeros((1, len(self.labels) + 1))
        while symbol := self.take("+", "-"):
            sign = -sign if symbol == "-" else sign
        # Labels come first, since they may hold any character, as Bambi's do.
        if places := self.label():
            found = 1.0 * np.equal.outer(places, range(found.size))
        elif number := _NUMBER.match(self.rest):
            found[0, -1] = float(self.take(number[0]))
        elif self.take("("):
            self.depth += 1
            if self.depth > _MOST_BRACKETS:
                raise self.error("its brackets are nested too deeply")
            found = self.sum()
            if not self.take(")"):
                raise self.expected("a closing bracket")
            self.depth -= 1
        elif name := _NAME.match(self.rest):
            raise ValueError(
                f"The fit has no quantity {name[0]!r}. It has: {listing(self.labels, 30)}."
            )
        else:
            raise self.expected("a label or a number")
        return sign * found

    def label(self) -> list[int]:
        """Move past the longest label or variable's name that comes next, and return its places."""
        matches = [
            (match.end(), places)
            for each, places in self.places.items()
            if self.rest.startswith(each.partition(", ")[0])
            and (match := re.match(_pattern(each), self.rest))
        ]
        end, places = max(matches, default=(0, []))
        self.rest = self.rest[end:].lstrip()
        return places


def _pattern(label: str) -> str:
    """The whole label, with or without the space after each comma."""
    return r",\s*".join(map(re.escape, label.split(", "))) + r"(?![\w\[])"
