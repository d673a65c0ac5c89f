"""The one decoder of text files: gzip, byte-order marks, UTF-16 and UTF-32, and any line ending."""

import codecs
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from ares_hpc.errors import InputError

MAX_LINE = 1_000_000
"""Characters in a line of a table or a mangle file, and between two tags of XML."""
MAX_TEXT = 10_000_000
"""Characters in a text file that is read whole: a config, an ini file, a ReadMe or the selection file of ares3."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through gzip if its content is gzipped. Failures to read it become an `InputError`."""
    try:
        with Path(path).open("rb") as file:
            if file.peek(2)[:2] == b"\x1f\x8b":
                with gzip.GzipFile(fileobj=file) as unzipped:
                    yield cast(IO[bytes], unzipped)
            else:
                yield file
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Relative paths in a config start at the config's folder.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip stream is damaged ({error}). Copy the file again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """The file itself or, if it is gzipped, a plain copy in the temporary folder, for libraries that seek in it."""
    with ExitStack() as stack:
        with open_bytes(path) as file:
            if isinstance(file, gzip.GzipFile):
                copy = stack.enter_context(tempfile.NamedTemporaryFile())
                shutil.copyfileobj(file, copy)
                copy.flush()
                path = Path(copy.name)
        yield path


def read_pieces(path: Path, size: int) -> Iterator[str]:
    """The text in pieces of up to `size` characters, wherever its lines end."""
    with open_bytes(path) as file:
        encoding = _encoding(path, file.read(512))
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="surrogateescape") as stream:
            try:
                while piece := stream.read(size):
                    yield _tidy(piece)
            except UnicodeError:
                raise InputError(f"{path}: starts as {encoding} but is cut or mixed. Save it as UTF-8.") from None


def read_blocks(path: Path) -> Iterator[str]:
    """The text in pieces of whole lines that end in "\\n", so that a file of any size takes little memory."""
    rest, lines = "", 0
    for piece in read_pieces(path, MAX_LINE):
        if len(rest) + len(piece.partition("\n")[0]) > MAX_LINE:
            raise InputError(
                f"{path}, line {lines + 1}: this line has over {MAX_LINE:,} characters, the limit. "
                "Check that it is the right file, with one row a line."
            )
        block, ending, rest = (rest + piece).rpartition("\n")
        if ending:
            lines += block.count("\n") + 1
            yield block + ending
    if rest:
        yield rest + "\n"


def read_lines(path: Path) -> list[str]:
    """The lines of a small text file, without their endings. Line n of the file is item n - 1."""
    text = ""
    for piece in read_pieces(path, MAX_LINE):
        text += piece
        if len(text) > MAX_TEXT:
            raise InputError(
                f"{path}: it has over {MAX_TEXT:,} characters, the limit. Check that it is the right file."
            )
    return text.removesuffix("\n").split("\n") if text else []


def stream_lines(path: Path) -> Iterator[str]:
    """The lines of a text file of any size, without their endings."""
    return (line for block in read_blocks(path) for line in block[:-1].split("\n"))


def parse_number(word: str) -> float:
    """A number as C or Fortran writes it (1.5e3, 1.5D+03). Raises `ValueError` for anything else."""
    if "_" in word:
        raise ValueError(f"{word!r} is not a number")
    try:
        return float(word)
    except ValueError:
        return float(_FORTRAN_EXPONENT.sub("e", word))


def _encoding(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(_CONTROL_BYTE.findall(head)) <= len(head) // 20:
        return "utf-8-sig"
    # Without a mark, UTF-16 shows by the zero half of every ASCII character.
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return encoding
    raise InputError(f"{path}: this is a binary file, where text was expected.")


def _tidy(block: str) -> str:
    """Read bytes that are not UTF-8 as Windows-1252, and undo typographic look-alikes."""
    if not block.isascii() or "\x1a" in block:
        block = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), block)
        block = block.translate(_LOOKALIKES)
    return block
