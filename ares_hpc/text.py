"""Opening files, gzipped or not, and reading them as text within the stated limits."""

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

_PIECE = 1 << 18
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})
_LONE_NUL = re.compile("(?<!\x00)\x00(?!\x00)")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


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


def files_in(path: Path) -> list[Path]:
    """A file itself, or the files below a folder, part 2 before part 10. Names that start with . or _ are hidden."""
    if not path.is_dir():
        return [path]
    shown = (file for file in path.rglob("*") if all(name[0] not in "._" for name in file.relative_to(path).parts))
    return sorted(filter(Path.is_file, shown), key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))


def read_pieces(path: Path, size: int) -> Iterator[str]:
    """The text in pieces of up to `size` characters, wherever its lines end."""
    from bs4 import UnicodeDammit

    with open_bytes(path) as file:
        head = file.read(MAX_LINE)
        if len(head) == MAX_LINE:
            head = head.rstrip(bytes(range(128, 256)))  # The cut may have split a character.
        text = UnicodeDammit(head, user_encodings=["utf-8", "windows-1252", "latin-1"])
        if (marked := text.detector.sniffed_encoding) not in (None, encoding := text.original_encoding):
            raise InputError(f"{path}: starts as {marked} but is cut or mixed. Save it as UTF-8.")
        del head, text
        file.seek(0)
        with io.TextIOWrapper(file, encoding or "utf-8", errors="backslashreplace") as stream:
            piece = stream.read(size)
            if len(_CONTROL.findall(_tidy(piece[:512]))) > len(piece[:512]) // 20:
                raise InputError(f"{path}: this is a binary file, where text was expected.")
            while piece:
                yield _tidy(piece)
                piece = stream.read(size)


def read_blocks(path: Path) -> Iterator[str]:
    """The text in pieces of whole lines that end in "\\n", so that a file of any size takes little memory."""
    rest, lines = "", 0
    for piece in read_pieces(path, _PIECE):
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


def _tidy(text: str) -> str:
    """Undo typographic look-alikes, and drop invisible characters."""
    text = _LONE_NUL.sub("", text) if "\0" in text else text
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOKALIKES)
