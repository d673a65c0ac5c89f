"""Files for other programs: text tables, GetDist chains and FITS maps. None replaces a file unless asked."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import ONE_SIGMA, TWO_SIGMA, Samples, SpectrumSamples
from ares_hpc.atomic import replacing, require_new
from ares_hpc.errors import AresError, InputError
from ares_hpc.model.parameters import BIN_AXIS, SURVEY_AXES, THEORY_AXIS
from ares_hpc.version import __version__

UNITS = "k is in h/Mpc, and power in (Mpc/h)^3."
COVARIANCE = "Covariance, in the order of the table's rows."
_NUMBER = "%.10g"

Map = tuple[str, np.ndarray, str]
Columns = Mapping[str, ArrayLike] | np.ndarray
Text = tuple[Columns, Sequence[str]]
"""Named columns or a matrix, and comments."""


def write_table(
    results: Results, path: str | Path, columns: Columns, *notes: str, overwrite: bool = False, **beside: Text
) -> list[Path]:
    """Numbers under comment lines that give their source and the verdict. Each `beside` goes to `NAME_key`."""
    table = Path(path)
    texts = {table: (columns, notes)} | {
        table.parent / f"{table.stem}_{key}{table.suffix}": text for key, text in beside.items()
    }
    with new_files(results, list(texts), overwrite) as files:
        for file, (numbers, comments) in zip(files, texts.values(), strict=True):
            if isinstance(numbers, Mapping):
                numbers, comments = np.column_stack(list(numbers.values())), [*comments, " ".join(numbers)]
            np.savetxt(file, numbers, _NUMBER, header="\n".join([*_provenance(results), *comments]), encoding="utf-8")
    return list(texts)


def estimates(samples: Samples) -> dict[str, np.ndarray]:
    values = samples.mean, samples.std, samples.median, *samples.interval()
    return dict(zip(("mean", "sd", "median", "low68", "high68"), values, strict=True))


def write_spectrum(
    results: Results,
    path: str | Path,
    samples: SpectrumSamples | None = None,
    *notes: str,
    overwrite: bool = False,
    **beside: Text,
) -> list[Path]:
    """A table of the resolved bins' spectrum, or of other `samples` over them, and beside it `NAME_covariance`."""
    require_draws(results, 2)
    results, notes = results.trimmed, notes or (UNITS,)
    samples = results.spectrum if samples is None else samples
    covariance = samples.covariance, [*notes, COVARIANCE]
    columns = {name: results.bins[name] for name in ("k", "k_low", "k_high", "n_modes")}
    columns |= {"mean": samples.mean, "sd": samples.std, "median": samples.median, "mode": samples.mode}
    for label, level in (("68", ONE_SIGMA), ("95", TWO_SIGMA)):
        columns[f"low{label}"], columns[f"high{label}"] = samples.interval(level)
    return write_table(results, path, columns, *notes, overwrite=overwrite, covariance=covariance, **beside)


def write_shells(results: Results, path: str | Path, overwrite: bool = False) -> list[Path]:
    """The table that `spectrum.prior_file` takes, to make this run's posterior the prior of another."""
    columns = dict(zip(("k", "sigma", "n_modes"), results.trimmed.shells(), strict=True))
    note = "Each bin's posterior, as the inverse gamma distribution of sigma over a chi-square of n_modes degrees."
    return write_table(results, path, columns, note, UNITS, overwrite=overwrite)


def write_getdist(results: Results, root: str | Path, overwrite: bool = False) -> list[Path]:
    """`ROOT_1.txt` and so on for the chains that have draws, `ROOT.paramnames` and `ROOT.ranges`.

    The column for −ln L holds zeros: the sampler never evaluates the marginal likelihood.
    """
    require_draws(results, 1)
    results = results.trimmed
    root, chains = Path(root), np.flatnonzero(results.draws_done).tolist()
    paths = [Path(f"{root}{suffix}") for suffix in (".paramnames", ".ranges")]
    paths += [Path(f"{root}_{number}.txt") for number in range(1, len(chains) + 1)]
    strays = [path for path in root.parent.glob("*.txt") if _is_chain(path, root) and path not in paths]
    if strays:
        raise InputError(f"GetDist would read {strays[0]} as one more chain: remove it, or choose another root")
    with new_files(results, paths, overwrite) as (names, ranges, *files):
        parameters = _distinct(_getdist_parameters(results))
        names.write_text("".join(f"{name}\t{label}\n" for name, label, _ in parameters), encoding="utf-8")
        ranges.write_text("".join(f"{name} {bounds}\n" for name, _, bounds in parameters), encoding="utf-8")
        for chain, file in zip(chains, files, strict=True):
            draws = [results.traces(name)[chain] for name in ("power", *results.parameters)]
            np.savetxt(file, np.hstack([np.broadcast_to([1.0, 0.0], (len(draws[0]), 2)), *draws]), _NUMBER)
    return paths


def write_maps(results: Results, path: str | Path, maps: Iterable[Map], overwrite: bool = False) -> list[Path]:
    """One FITS image for each (name, cube, unit). From a generator, only one cube is in memory at a time.

    FITS axes 1, 2, 3 are x, y, z, so astropy shows a cube as [z, y, x].
    """
    from astropy.io import fits

    with new_files(results, [Path(path)], overwrite) as (file,):
        for name, cube, unit in maps:
            if cube.shape != results.box.cells:
                raise InputError(f"the map {name} has the shape {cube.shape}, and the box {results.box.cells}")
            header = fits.Header([("EXTNAME", name.upper()), ("BUNIT", unit), *_coordinates(results)])
            fits.append(file, np.ascontiguousarray(cube.T, dtype=">f4"), header)
            del cube
        if not file.exists():
            raise InputError("there are no maps to write")
    return [Path(path)]


def require_draws(results: Results, fewest: int) -> None:
    if (draws := results.draws_done.sum()) < fewest:
        raise AresError(f"{results.archive.path} has {draws} draws after warm-up, and this needs {fewest} or more")


def require_writable(results: Results, paths: Sequence[Path], overwrite: bool) -> None:
    """Refuse names that cannot be written, or whose files must be kept."""
    for path in paths:
        require_new(path, [results.archive.path], overwrite)
        if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip", ".fz"):
            raise InputError(f"{path}: exports are not compressed, so leave out {path.suffix}")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")


@contextmanager
def new_files(results: Results, paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Temporary names, which replace `paths` only once all are written."""
    require_writable(results, paths, overwrite)
    with ExitStack() as stack:
        yield [stack.enter_context(replacing(path)) for path in paths]


def _provenance(results: Results) -> list[str]:
    source = f"ares-hpc {__version__}: {results.draws_done.sum()} draws from {results.archive.path.name!r}."
    monopole = ["The run took redshifts for distances, so its spectrum is the redshift-space monopole."]
    return [source, results.verdict.headline, *monopole * results.run.distorted]


def _is_chain(path: Path, root: Path) -> bool:
    rest = path.stem.removeprefix(root.name)
    return path.stem.startswith(root.name) and (not rest or (rest[0] in "_." and rest[1:].isdigit()))


def _getdist_parameters(results: Results) -> Iterator[tuple[str, str, str]]:
    """Name, LaTeX label and bounds. Entries that are free text go by number, with the text in a comment."""
    symbol = "P_0^s" if results.run.distorted else "P"
    lows, highs = np.broadcast_arrays(results.spectrum.low, results.spectrum.high, results.k)[:2]
    for index, (k, low, high) in enumerate(zip(results.k, lows, highs, strict=True)):
        yield f"P{index}", f"{symbol}({k:.4g})", _bounds(low, high)
    for name in results.parameters:
        parameter = results.described[name]
        symbol = parameter.symbol or _upright(name)
        for place in parameter.sampled:
            entry, bounds = parameter.entries[place], _bounds(*parameter.bounds(place))
            if parameter.axis == BIN_AXIS:
                yield f"{name}{place}", f"{symbol}({results.k[place]:.4g})", bounds
            elif len(parameter.entries) == 1 and parameter.axis not in (*SURVEY_AXES, THEORY_AXIS):
                yield name, symbol, bounds
            elif parameter.axis in SURVEY_AXES or not (entry.isidentifier() and entry.isascii()):
                base = f"{{{symbol}}}" if "_" in symbol else symbol
                yield f"{name}{place + 1}", f"{base}_{{{place + 1}}}\t#{entry}", bounds
            else:
                yield entry if parameter.axis == THEORY_AXIS else f"{name}_{entry}", _upright(entry), bounds


def _distinct(parameters: Iterable[tuple[str, str, str]]) -> list[tuple[str, str, str]]:
    """A user's parameter may be called P0 too."""
    found: dict[str, tuple[str, str, str]] = {}
    for name, label, bounds in parameters:
        while name in found:
            name += "_"
        found[name] = name, label, bounds
    return list(found.values())


def _upright(name: str) -> str:
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


def _bounds(*ends: float) -> str:
    return " ".join(f"{end:.10g}" if np.isfinite(end) else "N" for end in ends)


def _coordinates(results: Results) -> Iterator[tuple[str, object]]:
    """Voxel centres: in Mpc/h, which FITS has no unit for, and as the alternative system "A" in Mpc."""
    box, h = results.box, results.config.cosmology.h
    for key, unit, scale in (("", "Mpc/h", 1.0), ("A", "Mpc", 1 / h)):
        yield f"WCSNAME{key}", f"Comoving Cartesian in {unit}"
        for axis, label in enumerate("xyz"):
            cards = {"CTYPE": label.upper(), "CNAME": f"{label} in {unit}", "CRPIX": 1.0}
            cards |= {"CRVAL": box.centres(axis)[0] * scale, "CDELT": box.spacing[axis] * scale}
            cards |= {"CUNIT": unit} if key else {}
            yield from ((f"{card}{axis + 1}{key}", value) for card, value in cards.items())
    yield "CREATOR", f"ares-hpc {__version__}"
    if not results.run.periodic:
        yield "COMMENT", "The observer is at the origin; x points to RA 0, and z to Dec +90."
    if results.run.distorted:
        yield "COMMENT", "The run took redshifts for distances: the field is in redshift space."
