"""Filters and formulas, held against Python's own reading of the same text."""

import math
import random

import numpy as np
import pytest
from support.catalogs import write

from ares_hpc.config.formula import parse
from ares_hpc.config.limits import MAX_FORMULA, MAX_NESTING
from ares_hpc.errors import InputError
from ares_hpc.inputs.formula import Formula
from ares_hpc.inputs.table import open_table

BIG = 2**62 + 1
COLUMNS = {
    "a": [0.5, 1.0, 2.0, 3.5],
    "b": [2.0, 1.0, 0.25, 3.5],
    "gap": [1.0, math.nan, 0.0, math.nan],
    "BITS": [0, 5, 6, BIG],
    "KIND": ["N", "S", "N", "it s"],
    "GOOD": [True, False, True, False],
    "m-M": [1.0, 2.0, 3.0, 4.0],
}


@pytest.fixture(scope="module", params=["t.fits", "t.csv"])
def evaluate(request, tmp_path_factory):
    table, blocks = open_table(write(tmp_path_factory.mktemp("formula") / request.param, COLUMNS)), {}

    def call(text):
        formula = Formula(parse(text), table, "where")
        sources = frozenset(formula.sources | {table.find("a")})
        if sources not in blocks:
            blocks[sources] = next(table.blocks(sources))
        return formula(blocks[sources])

    return call


def number(generator, depth):
    if depth == 0 or generator.random() < 0.2:
        return generator.choice(["a", "b", "2.0", "0.5", "1.5e0", ".25"])
    left, right = number(generator, depth - 1), number(generator, depth - 1)
    forms = [
        "{} + {}",
        "{}-{}",
        "{} * {}",
        "{}/{}",
        "({}) * -{}",
        "-{} + ({})",
        "abs({}) ** -b ** 0.5 - {}",
        "max({}, {})",
    ]
    return generator.choice([*forms, "({}) % 3.0 + {}", "-a**2 + min({}, {})"]).format(left, right)


def condition(generator, depth):
    if depth == 0:
        form = generator.choice(["{} < {}", "{} >= {}", "{} == {}", "{} != {}", "0.3 < {} <= {}", "a in (1, 2.0)"])
        return form.format(number(generator, 1), number(generator, 1))
    form = generator.choice(["{} and {}", "{} or {}", "not {} and {}", "not ({} or {})", "({}) & ({})", "({}) | ({})"])
    return form.format(condition(generator, depth - 1), condition(generator, depth - 1))


@pytest.mark.parametrize("make", [number, condition])
def test_random_formulas_mean_what_they_mean_in_python(evaluate, make):
    generator, compared = random.Random(1), 0
    for _ in range(300):
        text = make(generator, 3)
        try:
            expected = [float(eval(text, {"a": a, "b": b})) for a, b in zip(COLUMNS["a"], COLUMNS["b"], strict=True)]
        except (ZeroDivisionError, OverflowError):
            continue
        np.testing.assert_allclose(evaluate(text), expected, rtol=1e-9, atol=1e-12, err_msg=text)
        compared += 1
    assert compared > 200


def test_random_text_is_evaluated_or_refused_and_nothing_else(evaluate):
    words = [*"()[],+-*/%&|<>=!'`$.~\n é", "**", "==", "a", "KIND", "BITS", "'N'", "1", "1e999", "9" * 30, "0x4", "$2"]
    words += [" and ", " or ", " not ", " in ", "abs(", "a[2]", "isnan("]
    generator, evaluated = random.Random(2), 0
    for _ in range(5000):
        text = "".join(generator.choices(words, k=generator.randint(1, 6)))
        try:
            parse(text)
        except ValueError as error:
            assert str(error).startswith(
                ("it ", "'", '"', "text", "the", "comparisons", "&", "|", "abs", "isnan", "0x")
            ), text
            continue
        try:
            assert evaluate(text).shape == (4,), text
            evaluated += 1
        except InputError:
            pass
    assert evaluated > 100


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("KIND == 'N'", [1, 0, 1, 0]),
        ('"N" != kind', [0, 1, 0, 1]),
        ("KIND not in ['S', 'it s']", [1, 0, 1, 0]),
        ("KIND = ‘N’ AND a > 1", [0, 0, 1, 0]),
        ("BITS & 0x1 == 0", [1, 0, 1, 0]),
        ("(BITS | 1) & 3", [1, 1, 3, 1]),
        (f"BITS == {BIG}", [0, 0, 0, 1]),
        (f"BITS == {BIG - 1}", [0, 0, 0, 0]),
        ("GOOD == true && !(a > 1)", [1, 0, 0, 0]),
        ("GOOD & (a > 1) | (BITS == 5)", [0, 1, 1, 0]),
        ("((a > 1) & GOOD) == 0", [1, 1, 0, 1]),
        ("not GOOD", [0, 1, 0, 1]),
        ("`m-M` * $2", [2, 2, 0.75, 14]),
        ("gap != 1", [0, math.nan, 1, math.nan]),
        ("not gap > 0", [0, math.nan, 1, math.nan]),
        ("gap > 0 or a == 1", [1, 1, 0, math.nan]),
        ("gap > 0 and a == 1", [0, math.nan, 0, 0]),
        ("isnan(gap) or gap > 0", [1, 1, 0, 1]),
        ("isfinite(gap) * 2", [2, 0, 2, 0]),
        ("log10(10 ** a) + log(exp(b)) - sqrt(a * a)", COLUMNS["b"]),
        ("1 / 0 > 1d300", [1, 1, 1, 1]),
    ],
)
def test_text_bits_and_missing_values(evaluate, text, expected):
    np.testing.assert_allclose(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "no function '__import__'"),
        ("[x for x in a]", "character 2 is out of place"),
        ("lambda: 0", "':' at character 7"),
        ("a ^ 2", r"power as \*\*"),
        ("a == 0 & b == 1", "Join them with `and`"),
        ("a > 0 & b > 1", "Join them with `and`"),
        ("BITS == 0 & (a > 1)", "Put brackets round each"),
        ("(a > 1) | BITS == 0", "Put brackets round each"),
        ("isfinite(a) & BITS in (0, 5)", "Put brackets round each"),
        ("a > 0.1 & b < 1", "acts on the bits"),
        ("KIND == 'N", "Close the quote"),
        ("KIND < 'N'", "can only be compared"),
        ("'a' * 2", "in quotes is text"),
        ("(a + 1", "Close the bracket"),
        ("max(a)", "two values"),
        ("a" + " " * MAX_FORMULA, "the limit is"),
        ("(" * (MAX_NESTING + 1) + "a" + ")" * (MAX_NESTING + 1), "nested more than"),
        ("-" * 1900 + "a", "nested more than"),
        ("a" + "**a" * 600, "nested more than"),
        ("a" + "-a" * 900, "nested more than"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_formula_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_accents_match_however_they_are_stored(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,TYPE\n1,2,\u00c9\n3,4,E\u0301\n5,6,E\n", encoding="utf-8")
    table = open_table(tmp_path / "t.csv")
    formula = Formula(parse("TYPE == '\u00c9'"), table, "where")
    assert formula(next(table.blocks(formula.sources))).tolist() == [1, 1, 0]


def test_what_is_within_the_limits_is_evaluated(evaluate):
    assert evaluate("(" * MAX_NESTING + "a" + ")" * MAX_NESTING).tolist() == COLUMNS["a"]
    assert evaluate(" or ".join(f"a == {n}" for n in range(150))).tolist() == [0, 1, 1, 0]
    assert evaluate("+".join("a" * 900))[1] == 900
