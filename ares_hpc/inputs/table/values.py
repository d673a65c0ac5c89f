"""From the values that a file stores to real numbers, exact integers or text. Nulls arrive masked, or as words."""

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation

import numpy as np

SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?")
TRUTHS = {"true": 1, "false": 0, "t": 1, "f": 0}

_MISSING = {*map(str.lower, SPREADSHEET_ERRORS), "", "na", "n/a", "null", "none", "-", "--", "---", "...", "?", "\\n"}


class BadValue(Exception):
    """The value in this row of a block is not what was asked for."""

    def __init__(self, row: int, word: str, wanted: str, cure: str) -> None:
        self.row, self.word, self.wanted, self.cure = row, word, wanted, cure


def is_missing(word: str) -> bool:
    return word.strip().lower() in _MISSING


def to_text(values: np.ndarray) -> np.ndarray:
    """Strings without padding, and "" for a null."""
    data = np.ma.getdata(values)
    if data.dtype.kind == "O":
        text = np.array(
            [(word.decode("latin-1") if isinstance(word, bytes) else str(word)).strip() for word in data], "O"
        )
    elif data.dtype.kind == "S":  # Widening each byte decodes Latin-1, without a loop.
        wide = np.ascontiguousarray(data).view(np.uint8).astype(np.uint32)
        text = np.char.strip(wide.view(f"U{data.dtype.itemsize}"))
    else:
        text = np.char.strip(data.astype(str))
    text[np.ma.getmaskarray(values)] = ""
    return text


def to_reals(values: np.ndarray, parse: Callable[[str], float]) -> np.ndarray:
    """Native float64, with NaN for a null, and 1 and 0 for true and false."""
    if values.dtype.kind not in "SUO":
        with np.errstate(invalid="ignore"):
            return np.ma.filled(values.astype(float), np.nan)
    numbers = np.full(len(values), np.nan)
    for row, word in enumerate(to_text(values).tolist()):
        try:
            numbers[row] = parse(word)
        except ValueError:
            if word.lower() in TRUTHS:
                numbers[row] = TRUTHS[word.lower()]
            elif not is_missing(word):
                raise BadValue(row, word, "a number", _cure(word)) from None
    return numbers


def to_integers(values: np.ndarray) -> np.ndarray:
    """A masked array of int64, in which the nulls are masked. Unsigned integers keep their 64 bits."""
    data, null = np.ma.getdata(values), np.ma.getmaskarray(values)
    if data.dtype.kind in "SUO":
        numbers = [_integer(row, word) for row, word in enumerate(to_text(values).tolist())]
        null = np.array([number is None for number in numbers])
        data = np.array([(number or 0) % 2**64 for number in numbers], np.uint64)
    elif data.dtype.kind == "f":
        null = null | np.isnan(data)
        data = np.where(null, 0, data)
        if (
            bad := np.flatnonzero((data != np.rint(data)) | (np.abs(data) > 2.0 ** (np.finfo(data.dtype).nmant + 1)))
        ).size:
            raise _not_whole(bad[0], str(data[bad[0]]))
    return np.ma.MaskedArray(data.astype(np.int64), null)


def _integer(row: int, word: str) -> int | None:
    if word.lower() in TRUTHS:
        return TRUTHS[word.lower()]
    if is_missing(word) or word.lower() == "nan":
        return None
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", word):
        return int(word, 16)
    try:
        number = Decimal(word)
        # An exponent shows that a long integer went through a float, and lost its low bits.
        if -(2**63) <= number < (2**64 if word.lstrip("+-").isdigit() else 2**53) and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise _not_whole(row, word)


def _not_whole(row: int, word: str) -> BadValue:
    return BadValue(row, word, "an exact whole number", "Check the column, and save it as integers of up to 64 bits.")


def _cure(word: str) -> str:
    if re.fullmatch(r"\s*[-+]?\d+[:hd° ]\s*\d+[:m'′ ].*", word):
        return 'For such angles, set angles = "sexagesimal".'
    if re.fullmatch(r"[-+\d\s.,'eE]+", word):
        return "Write all numbers with a decimal point and no thousands separator."
    return "Check the column, and correct the value or comment the line out with #."
