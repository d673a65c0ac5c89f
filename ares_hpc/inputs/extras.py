"""The heavy libraries of some file formats, which are installed as extras."""

from importlib import import_module
from pathlib import Path
from typing import Any

from ares_hpc.errors import InputError

# Without fitsio, healsparse cannot read maps of unsigned integers.
_MODULES = {"parquet": ["pyarrow.parquet"], "healsparse": ["healsparse", "fitsio"], "moc": ["mocpy"]}


def import_extra(extra: str, path: Path, kind: str) -> Any:
    """The module that reads `path`, which is `kind` of file."""
    try:
        module, *_ = map(import_module, _MODULES[extra])
    except ImportError as error:
        packages = " ".join(name.partition(".")[0] for name in _MODULES[extra])
        raise InputError(
            f"{path} is {kind}, which needs the extra ares-hpc[{extra}] ({error}). Install it: pip install {packages}"
        ) from None
    return module
