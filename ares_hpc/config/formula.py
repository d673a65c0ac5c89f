"""The language of row filters and weight formulas. `ast` parses it, and nothing in it is ever run as Python."""

import ast
import re
from itertools import accumulate
from typing import NamedTuple

from ares_hpc.config.limits import MAX_FORMULA, MAX_NESTING

FUNCTIONS = {"abs": 1, "sqrt": 1, "exp": 1, "log": 1, "log10": 1, "min": 2, "max": 2, "isnan": 1, "isfinite": 1}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

_TOKEN = re.compile(
    r"""(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)(?![\w.])
    |(?P<name>[^\W\d][\w.]*(?:\[[0-9]{1,9}\])?)|`(?P<quoted>[^`]+)`|\$(?P<place>[0-9]{1,9})(?!\w)
    |(?P<text>'[^']*'|"[^"]*")|(?P<mark>\*\*|[=!<>]=|&&|\|\||[-+*/%&|<>=()\[\],!])|(?P<other>\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"&&": "and", "||": "or", "!": "not", "=": "=="} | {word: word for word in ("and", "or", "not", "in")}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**"},
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.And: "and", ast.Or: "or", ast.In: "in", ast.NotIn: "not in"},
    **dict(zip((ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE), COMPARISONS, strict=True)),
}
_TESTS = (*COMPARISONS, "in", "and", "or", "not", "isnan", "isfinite")
_CURES = {"^": "Write a power as **", "~": "Write not", "'": "Close the quote", '"': "Close the quote"}
_TOO_DEEP = f"it is nested more than {MAX_NESTING} deep, the limit. Simplify it"


class Node(NamedTuple):
    """A "number", "text" or "column" with its `value`, or an operation on `operands`."""

    kind: str
    operands: "tuple[Node, ...]" = ()
    value: str | int | float = 0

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
    return _valued(_Formula(text).tree())


def is_whole(node: Node) -> bool:
    """Whether it can be evaluated in whole numbers."""
    return node.kind in ("column", "&", "|") or (node.kind == "number" and isinstance(node.value, int))


class _Formula:
    """Python sees each column and value as the name `x`, and each token four characters after the last."""

    def __init__(self, text: str) -> None:
        self._tokens = list(_TOKEN.finditer(text.translate(str.maketrans("‘’“”−", "''\"\"-"))))
        self._words = [_SPELLINGS.get(token[0].lower(), token[0] if token["mark"] else "x") for token in self._tokens]

    def tree(self) -> Node:
        for index, token in enumerate(self._tokens):
            if token["other"]:
                raise self._misplaced(index)
            if token["name"] and self._words[index : index + 2] == ["x", "("] and token[0].lower() not in FUNCTIONS:
                raise ValueError(f"there is no function {token[0]!r}. The functions are {', '.join(FUNCTIONS)}")
        depths = [0, *accumulate((word in ("(", "[")) - (word in (")", "]")) for word in self._words)]
        if max(depths) > MAX_NESTING:
            raise ValueError(_TOO_DEEP)
        if depths[-1] > 0:
            raise ValueError("it ends too early. Close the bracket")
        try:
            return self._convert(ast.parse("".join(word.ljust(4) for word in self._words), mode="eval").body, 0)
        except SyntaxError as error:
            raise self._misplaced(((error.offset or 0) - 1) // 4) from None
        except (RecursionError, MemoryError):  # These are the limits of Python's parser.
            raise ValueError(_TOO_DEEP) from None

    def _convert(self, node: ast.expr, depth: int) -> Node:
        """Anything that is not listed here is refused."""
        if depth > MAX_NESTING:
            raise ValueError(_TOO_DEEP)

        def operands(*nodes: ast.expr) -> tuple[Node, ...]:
            return tuple(_valued(self._convert(each, depth + 1)) for each in nodes)

        match node:
            case ast.Name():
                return _atom(self._tokens[node.col_offset // 4])
            case ast.UnaryOp(ast.Not(), operand):
                return Node("not", operands(operand))
            case ast.UnaryOp(sign, operand):
                (inner,) = operands(operand)
                if isinstance(sign, ast.USub) and inner.kind == "number" and not isinstance(inner.value, str):
                    return inner._replace(value=-inner.value)
                return Node("negative", (inner,)) if isinstance(sign, ast.USub) else inner
            case ast.BoolOp(operator, values):
                return Node(_OPERATORS[type(operator)], operands(*values))
            case ast.BinOp(left, operator, right):
                kind, rest = _OPERATORS[type(operator)], [right]
                while kind in ("+", "*", "&", "|") and isinstance(left, ast.BinOp) and left.op is operator:
                    rest.insert(0, left.right)  # A long list is not deep.
                    left = left.left
                return _binary(kind, operands(left, *rest))
            case ast.Compare():
                return self._comparison(node, depth + 1)
            case ast.Call(ast.Name() as name, arguments, []) if self._tokens[name.col_offset // 4]["name"]:
                function = self._tokens[name.col_offset // 4][0].lower()
                if len(arguments) != FUNCTIONS.get(function):
                    raise ValueError(
                        f"{function} takes {'two values' if FUNCTIONS.get(function) == 2 else 'one value'}"
                    )
                return Node(function, operands(*arguments))
        raise self._misplaced(node.col_offset // 4)

    def _comparison(self, node: ast.Compare, depth: int) -> Node:
        """One comparison, a range such as `0.1 < Z <= 0.2`, or a test of membership."""
        kinds, written = [_OPERATORS[type(operator)] for operator in node.ops], [node.left, *node.comparators]
        if is_list := kinds in (["in"], ["not in"]):
            written[1:] = written[1].elts if isinstance(written[1], ast.Tuple | ast.List) else written[1:]
        sides = [self._convert(side, depth) for side in written]
        for side, own in zip(sides, written, strict=True):
            around = self._words[own.col_offset // 4 - 1], *self._words[(own.end_col_offset or 0) // 4 + 1 :][:1]
            if isinstance(own, ast.BinOp) and side.kind in ("and", "or") and around != ("(", ")"):
                raise ValueError("& and | bind before a comparison. Put brackets round each, or use `and` or `or`")
        if is_list:
            if {item.kind for item in sides[1:]} not in ({"number"}, {"text"}):
                raise ValueError("the list after `in` must hold only numbers, or only text in quotes")
            return _compare("in", *sides) if kinds == ["in"] else Node("not", (_compare("in", *sides),))
        is_range = {kind[0] for kind in kinds} in ({"<"}, {">"}) and all(s.kind not in ("&", "|") for s in sides)
        if len(kinds) > 1 and not is_range:
            raise ValueError("comparisons run into each other. Join them with `and` or `or`")
        tests = tuple(_compare(kind, *sides[index : index + 2]) for index, kind in enumerate(kinds))
        return tests[0] if len(tests) == 1 else Node("and", tests)

    def _misplaced(self, index: int) -> ValueError:
        if not 0 <= index < len(self._tokens):
            return ValueError("it ends too early. A column, a number or a bracket belongs there")
        token = self._tokens[index]
        cure = _CURES.get(token[0], "Check the operators beside it, and put `backticks` round an unusual column name")
        return ValueError(f"{token[0][:40]!r} at character {token.start() + 1} is out of place. {cure}")


def _atom(token: re.Match[str]) -> Node:
    word = token[0].lower()
    if token["text"]:
        return Node("text", value=token[0][1:-1].strip())
    if word in ("true", "false"):
        return Node("number", value=int(word == "true"))
    if not token["number"]:
        return Node("column", value=token["name"] or token["quoted"] or int(token["place"]))
    # Whole numbers stay exact while they fit in 64 bits, for identifiers and bit masks.
    hexadecimal = word.startswith("0x")
    if (hexadecimal or word.isdigit()) and (whole := int(word, 16 if hexadecimal else 10)) < 2**63:
        return Node("number", value=whole)
    if hexadecimal:
        raise ValueError(f"{word[:40]} does not fit in 63 bits")
    return Node("number", value=float(word.replace("d", "e")))


def _binary(kind: str, operands: tuple[Node, ...]) -> Node:
    """Between conditions, & and | are `and` and `or`."""
    if kind not in ("&", "|"):
        return Node(kind, operands)
    bits = next((n for n, operand in enumerate(operands) if operand.kind in _TESTS), len(operands))
    if bits > 1 and not all(map(is_whole, operands[:bits])):
        raise ValueError(f"{kind} acts on the bits of columns and whole numbers. Join conditions with `and` or `or`")
    joined = (Node(kind, operands[:bits]), *operands[bits:]) if bits > 1 else operands
    return joined[0] if len(joined) == 1 else Node("and" if kind == "&" else "or", joined)


def _compare(kind: str, *sides: Node) -> Node:
    if all(side.kind != "text" for side in sides):
        return Node(kind, sides)
    if kind not in ("==", "!=", "in") or sum(side.kind == "column" for side in sides) != 1:
        raise ValueError("text in quotes can only be compared with a column, by ==, != or in")
    return Node(kind, tuple(sorted(sides, key=lambda side: side.kind != "column")))


def _valued(node: Node) -> Node:
    if node.kind == "text":
        raise ValueError(f"{node.value!r} in quotes is text. Write a column's name bare, or in `backticks`")
    return node
