"""The language of row filters and weight formulas, parsed into a tree. Nothing in it is ever run as Python."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ares_hpc.config.limits import MAX_FORMULA, MAX_NESTING

FUNCTIONS = {"abs": 1, "sqrt": 1, "exp": 1, "log": 1, "log10": 1, "min": 2, "max": 2, "isnan": 1, "isfinite": 1}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)(?![\w.])
    |(?P<name>[^\W\d][\w.]*(?:\[[0-9]{1,9}\])?)|`(?P<quoted>[^`]+)`|\$(?P<place>[0-9]{1,9})(?!\w)
    |(?P<text>'[^']*'|"[^"]*")|(?P<mark>\*\*|[=!<>]=|&&|\|\||[-+*/%&|<>=()\[\],!])|(?P<other>\S))""",
    re.VERBOSE,
)
_SPELLINGS = {"&&": "and", "||": "or", "!": "not", "=": "=="}
_WORDS = ("and", "or", "not", "in")
_NOT, _COMPARE, _SIGN = 3, 4, 9
_BINDING = {"or": 1, "and": 2, "|": 5, "&": 6, "+": 7, "-": 7, "*": 8, "/": 8, "%": 8, "**": 10}
_BINDING |= dict.fromkeys((*COMPARISONS, "in", "not"), _COMPARE)
_TESTS = (*COMPARISONS, "in", "and", "or", "not", "isnan", "isfinite")
_CURES = {"^": "Write a power as **", "~": "Write not", "'": "Close the quote", '"': "Close the quote"}


class Node(NamedTuple):
    """A "number", "text" or "column" with its `value`, or an operation on `operands`."""

    kind: str
    operands: "tuple[Node, ...]" = ()
    value: str | int | float = 0
    depth: int = 0

    def columns(self) -> list[str | int]:
        """The names and numbers of the columns in it, once each."""
        if self.kind == "column" and not isinstance(self.value, float):
            return [self.value]
        return list(dict.fromkeys(column for operand in self.operands for column in operand.columns()))

    def conditions(self) -> "tuple[Node, ...]":
        """The parts that `and` joins."""
        if self.kind != "and":
            return (self,)
        return tuple(part for operand in self.operands for part in operand.conditions())


def parse(text: str) -> Node:
    """The tree of a formula. Raises a `ValueError` that names the place and the cure."""
    if len(text) > MAX_FORMULA:
        raise ValueError(f"it has {len(text):,} characters, and the limit is {MAX_FORMULA:,}. Shorten it")
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("end", "Put an operator before it, or `backticks` round an unusual column name")
    return _valued(tree)


class _Token(NamedTuple):
    kind: str
    word: str
    start: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text.translate(str.maketrans("‘’“”−", "''\"\"-")).rstrip()):
        kind = match.lastgroup or ""
        word = match[kind]
        if kind == "mark" or (kind == "name" and word.lower() in _WORDS):
            kind = _SPELLINGS.get(word, word.lower())
        yield _Token(kind, word, match.end() - len(match[0].lstrip()))
    yield _Token("end", "", len(text))


class _Parser:
    """Precedence climbing. Operators bind as in Python."""

    def __init__(self, text: str) -> None:
        self._ahead = list(_tokens(text))[::-1]
        self._level = 0

    def expression(self, binding: int = 0) -> Node:
        _check_depth(self._level)
        self._level += 1
        left = self._operand()
        while (own := _BINDING.get(kind := self._ahead[-1].kind, 0)) > binding:
            if own == _COMPARE:
                left = self._comparison(left)
            else:
                self._ahead.pop()
                left = _binary(kind, left, self.expression(_SIGN - 1 if kind == "**" else own))
                compared = binding == _COMPARE or _BINDING.get(self._ahead[-1].kind) == _COMPARE
                if kind in ("&", "|") and left.kind != kind and compared:
                    raise ValueError(f"{kind} binds before a comparison. Put brackets round each, or use `and` or `or`")
        self._level -= 1
        return left

    def expect(self, kind: str, cure: str) -> None:
        if not self._take(kind):
            raise _unexpected(self._ahead[-1], cure)

    def _take(self, kind: str) -> bool:
        return self._ahead[-1].kind == kind and bool(self._ahead.pop())

    def _operand(self) -> Node:
        kind, word, _ = token = self._ahead.pop()
        if kind == "number":
            return Node("number", value=_number(word))
        if kind == "text":
            return Node("text", value=word[1:-1].strip())
        if kind == "name" and self._take("("):
            return _call(word.lower(), self._list(")"))
        if kind == "name" and word.lower() in ("true", "false"):
            return Node("number", value=int(word.lower() == "true"))
        if kind in ("name", "quoted", "place"):
            return Node("column", value=int(word) if kind == "place" else word)
        if kind == "not":
            return _node("not", self.expression(_NOT))
        if kind in ("+", "-"):
            inner = _valued(self.expression(_SIGN))
            if kind == "-" and inner.kind == "number" and not isinstance(inner.value, str):
                return inner._replace(value=-inner.value)
            return inner if kind == "+" else _node("negative", inner)
        if kind != "(":
            raise _unexpected(token, "A column, a number or a bracket belongs there")
        inner = self.expression()
        self.expect(")", "Close the bracket")
        return inner

    def _list(self, closing: str) -> list[Node]:
        items = [self.expression()]
        while self._take(",") and self._ahead[-1].kind != closing:
            items.append(self.expression())
        self.expect(closing, "Close the bracket")
        return items

    def _comparison(self, left: Node) -> Node:
        """One comparison, a range such as `0.1 < Z <= 0.2`, or a test of membership."""
        if self._ahead[-1].kind in COMPARISONS:
            kinds, sides = [], [left]
            while self._ahead[-1].kind in COMPARISONS:
                kinds.append(self._ahead.pop().kind)
                sides.append(self.expression(_COMPARE))
            is_range = {kind[0] for kind in kinds} in ({"<"}, {">"}) and all(s.kind not in ("&", "|") for s in sides)
            if len(kinds) > 1 and not is_range:
                raise ValueError("comparisons run into each other. Join them with `and` or `or`")
            tests = [_compare(kind, *sides[index : index + 2]) for index, kind in enumerate(kinds)]
            return tests[0] if len(tests) == 1 else _node("and", *tests)
        negated = self._take("not")
        self.expect("in", "Put `and` or `or` before `not`")
        square = self._take("[")
        if not square:
            self.expect("(", "Give a list, as in TYPE in ('A', 'B')")
        items = self._list("]" if square else ")")
        if {item.kind for item in items} not in ({"number"}, {"text"}):
            raise ValueError("the list after `in` must hold only numbers, or only text in quotes")
        test = _compare("in", left, *items)
        return _node("not", test) if negated else test


def _number(word: str) -> int | float:
    """Whole numbers stay exact while they fit in 64 bits, for identifiers and bit masks."""
    hexadecimal = word[:2].lower() == "0x"
    if (hexadecimal or word.isdigit()) and (whole := int(word, 16 if hexadecimal else 10)) < 2**63:
        return whole
    if hexadecimal:
        raise ValueError(f"{word[:40]} does not fit in 63 bits")
    return float(word.lower().replace("d", "e"))


def _node(kind: str, *operands: Node) -> Node:
    depth = 1 + max(_valued(operand).depth for operand in operands)
    _check_depth(depth)
    return Node(kind, operands, depth=depth)


def _binary(kind: str, left: Node, right: Node) -> Node:
    if kind in ("&", "|") and (left.kind in _TESTS or right.kind in _TESTS):
        kind = "and" if kind == "&" else "or"
    if kind in ("&", "|") and not all(map(is_whole, (left, right))):
        raise ValueError(f"{kind} acts on the bits of columns and whole numbers. Join conditions with `and` or `or`")
    if kind in ("and", "or", "+", "*") and left.kind == kind:  # so that a long list is not deep
        return _node(kind, *left.operands, right)
    return _node(kind, left, right)


def is_whole(node: Node) -> bool:
    """Whether it can be evaluated in whole numbers."""
    return node.kind in ("column", "&", "|") or (node.kind == "number" and isinstance(node.value, int))


def _compare(kind: str, *sides: Node) -> Node:
    if all(side.kind != "text" for side in sides):
        return _node(kind, *sides)
    if kind not in ("==", "!=", "in") or sum(side.kind == "column" for side in sides) != 1:
        raise ValueError("text in quotes can only be compared with a column, by ==, != or in")
    return Node(kind, tuple(sorted(sides, key=lambda side: side.kind != "column")), depth=1)


def _call(name: str, arguments: list[Node]) -> Node:
    if name not in FUNCTIONS:
        raise ValueError(f"there is no function {name!r}. The functions are {', '.join(FUNCTIONS)}")
    if len(arguments) != FUNCTIONS[name]:
        raise ValueError(f"{name} takes {'one value' if FUNCTIONS[name] == 1 else 'two values'}")
    return _node(name, *arguments)


def _valued(node: Node) -> Node:
    if node.kind == "text":
        raise ValueError(f"{node.value!r} in quotes is text. Write a column's name bare, or in `backticks`")
    return node


def _check_depth(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(f"it is nested more than {MAX_NESTING} deep, the limit. Simplify it")


def _unexpected(token: _Token, cure: str) -> ValueError:
    if token.kind == "end":
        return ValueError(f"it ends too early. {cure}")
    return ValueError(
        f"{token.word[:40]!r} at character {token.start + 1} is out of place. {_CURES.get(token.word, cure)}"
    )
