"""Filters and weight formulas, evaluated on the blocks of a table."""

import unicodedata
from collections.abc import Callable
from functools import reduce
from operator import and_, or_
from typing import Any

import numpy as np

from ares_hpc.config.formula import COMPARISONS, Node, is_whole
from ares_hpc.inputs.table.base import Block, ColumnRef, Table

_Step = Callable[[Block], Any]

_COMPARE: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "in": lambda values, *choices: np.isin(values, choices),
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(np.add, terms),
    "-": np.subtract,
    "*": lambda *factors: reduce(np.multiply, factors),
    "/": np.divide,
    "%": np.mod,
    "**": np.power,
    "negative": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "min": np.minimum,
    "max": np.maximum,
    "isnan": lambda values: np.isnan(values) * 1.0,
    "isfinite": lambda values: np.isfinite(values) * 1.0,
    "not": lambda values: 1 - _truth(values),
    "and": lambda *tests: reduce(_both, map(_truth, tests)),
    "or": lambda *tests: 1 - reduce(_both, (1 - _truth(test) for test in tests)),
}


class Formula:
    """A parsed formula, tied to the columns of one table. `key` names it in errors.

    True is 1 and false is 0. What depends on a missing value is NaN, so neither true nor false, as in SQL.
    """

    def __init__(self, tree: Node, table: Table, key: str) -> None:
        self.sources: set[ColumnRef] = set()
        self._table, self._key = table, key
        self._evaluate = self._real(tree)

    def __call__(self, block: Block) -> np.ndarray:
        """The value in each row of a block that holds the `sources`."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._evaluate(block), len(next(iter(block.values()))))

    def _real(self, node: Node) -> _Step:
        if node.kind == "number":
            return lambda _: np.float64(node.value)
        if node.kind == "column":
            return self._column(node)
        if node.kind in ("&", "|"):
            bits = self._whole(node)
            return lambda block: np.ma.filled(np.ma.asarray(bits(block)).astype(float), np.nan)
        if node.kind in (*COMPARISONS, "in"):
            return self._comparison(node)
        operands = [self._real(operand) for operand in node.operands]
        return lambda block: _OPERATIONS[node.kind](*(operand(block) for operand in operands))

    def _whole(self, node: Node) -> _Step:
        """In 64-bit integers, masked where missing."""
        if node.kind == "number":
            return lambda _: np.int64(node.value)
        if node.kind == "column":
            return self._column(node, as_integer=True)
        operands, join = list(map(self._whole, node.operands)), and_ if node.kind == "&" else or_
        return lambda block: reduce(join, (operand(block) for operand in operands))

    def _comparison(self, node: Node) -> _Step:
        if node.operands[-1].kind == "text":
            column, words = self._column(node.operands[0], as_text=True), [side.value for side in node.operands[1:]]
            return lambda block: (_among(column(block), words) != (node.kind == "!=")) * 1.0
        exact = all(map(is_whole, node.operands)) and any(map(_needs_all_bits, node.operands))
        sides = [(self._whole if exact else self._real)(side) for side in node.operands]

        def compare(block: Block) -> np.ndarray:
            values = [side(block) for side in sides]
            missing = reduce(np.logical_or, map(np.ma.getmask if exact else np.isnan, values))
            return np.where(missing, np.nan, _COMPARE[node.kind](*map(np.ma.getdata, values)))

        return compare

    def _column(self, node: Node, as_text: bool = False, as_integer: bool = False) -> _Step:
        source = self._table.find(node.columns()[0], self._key)._replace(as_text=as_text, as_integer=as_integer)
        self.sources.add(source)
        return lambda block: block[source]


def _needs_all_bits(node: Node) -> bool:
    return node.kind in ("&", "|") or (node.kind == "number" and abs(int(node.value)) >= 2**53)


def _among(texts: np.ndarray, words: list[Any]) -> np.ndarray:
    """Accents may be composed or not, and binary tables are decoded as Latin-1 even where they hold UTF-8."""
    forms = {unicodedata.normalize(form, word) for word in words for form in ("NFC", "NFD")}
    forms |= {form.encode(errors="replace").decode("latin-1") for form in forms}
    return reduce(np.logical_or, (texts == form for form in forms))


def _truth(values: np.ndarray) -> np.ndarray:
    return np.abs(np.sign(values))


def _both(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where((one == 0) | (other == 0), 0.0, one * other)
