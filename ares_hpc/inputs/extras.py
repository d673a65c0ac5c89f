"""The heavy libraries of some file formats, which are installed as extras."""

from importlib import import_module
from pathlib import Path
from typing import Any

from ares_hpc.errors import InputError

_MODULES = {"parquet": "pyarrow.parquet", "healsparse": "healsparse", "moc": "mocpy"}


def import_extra(extra: str, path: Path, kind: str) -> Any:
    """The module that reads `path`, which is `kind` of file."""
    try:
        return import_module(_MODULES[extra])
    except ImportError as error:
        package = _MODULES[extra].partition(".")[0]
        raise InputError(
            f"{path} is {kind}, which needs the extra ares-hpc[{extra}] ({error}). Install it: pip install {package}"
        ) from None
