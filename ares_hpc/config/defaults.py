"""The defaults that depend on other keys, and what each changed default was before.

Where a section's class has another default, that is the plain setting that goes with every other key.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ares_hpc.config.box import PAPER_COSMOLOGY, BoxSettings
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.sampling import CONTINUED_WARMUP, MOST_DRAWS, OWN_WARMUP, SHARED_WARMUP, TRUSTED_ESS, TRUSTED_RHAT
from ares_hpc.config.spectrum import DEFAULT_LOG_BINS, MAX_TIED_SHELLS, SpectrumSettings

Sections = Mapping[str, Any]

DAMPED_BAO_K_MAX = 0.3
"""In h/Mpc. A template with damped wiggles holds on mildly non-linear scales too."""
TRACERS_WARMUP = 45
"""Several tracers in redshift space tie their biases to the growth rate, and take longer to tune."""
PRIMORDIAL_CATALOG = {"bias": "sample", "bias_start": "fit"}
"""The defaults of a `[[catalog]]` beside `[primordial]`."""
_BEFORE: dict[str, Any] = {
    **{f"cosmology.{key}": value for key, value in PAPER_COSMOLOGY.items()},
    "spectrum.prior": "inverse_gamma",
    "spectrum.variance": "gaussian",
    "sampler.tuning": "own",
    "sampler.steps": 1000,
    "sampler.target_ess": None,
    "sampler.target_rhat": None,
    "output.field_every": 0,
}


class Default(NamedTuple):
    """The value of a key that a config leaves out: in a new run, and in a run of the first revision."""

    now: Any
    before: Any


def unstated(sections: Sections, table: Mapping[str, Any], catalogs: Sequence[CatalogSettings]) -> dict[str, Default]:
    """By dotted key, the defaults of this module that apply to the `sections` which were built from a `table`."""
    given = {f"{name}.{key}" for name in sections for key, value in table.get(name, {}).items() if value is not None}
    sampler, gibbs = sections["sampler"], sections["sampler"].method == "gibbs"
    tuning = sampler.tuning if gibbs or "sampler.tuning" in given else "shared"  # Gibbs has little to tune
    before = _BEFORE | {"sampler.warmup": _warmup(sampler.tuning)}
    now: dict[str, Any] = {"sampler.tuning": tuning, "sampler.warmup": _warmup(tuning), "sampler.steps": MOST_DRAWS}
    if tuning == "shared" and (gibbs or (len(catalogs) > 1 and "redshift_space" in sections)):
        now["sampler.warmup"] = OWN_WARMUP if gibbs else TRACERS_WARMUP
    if not given & {"sampler.steps", "sampler.target_ess", "sampler.target_rhat"}:
        now |= {"sampler.target_ess": float(TRUSTED_ESS), "sampler.target_rhat": TRUSTED_RHAT}
    if not gibbs and most_bins(sections["spectrum"], sections["box"]) <= MAX_TIED_SHELLS:
        if not given & {"spectrum.prior_modes", "spectrum.prior_file"}:
            now["spectrum.prior"] = "smooth"
        smooth = "spectrum.prior" in now and ("spectrum.prior" not in given or sections["spectrum"].prior == "smooth")
        if smooth and any(catalog.file for catalog in catalogs):
            now["spectrum.variance"] = "measured"
    if "primordial" in sections:
        before["spectrum.reference"] = SpectrumSettings.reference
        now |= {"spectrum.reference": "camb", "spectrum.variance": "gaussian"}
        if tuning == "shared":
            now["sampler.warmup"] = TRACERS_WARMUP
    if theory := sections.get("theory"):
        before |= {f"theory.{key}": value for key, value in unset_before("theory", {"model": theory.model}).items()}
        if theory.model == "bao" and "damping" in theory.parameters:
            now["theory.k_max"] = DAMPED_BAO_K_MAX
    return {
        key: Default(now.get(key, setting(sections, key)), value) for key, value in before.items() if key not in given
    }


def setting(sections: Sections, key: str) -> Any:
    name, _, field = key.partition(".")
    return getattr(sections[name], field)


def changed(sections: Sections, values: Mapping[str, Any]) -> dict[str, Any]:
    """The sections that these dotted keys belong to, with these values."""
    changes: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        name, _, field = key.partition(".")
        changes.setdefault(name, {})[field] = value
    return {name: replace(sections[name], **fields) for name, fields in changes.items()}


def unset_before(section: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """What the first revision meant by the keys that a section's `table` lacks, where their class says otherwise."""
    meant: dict[str, Any] = {}
    if section == "catalog":
        meant = {"radial_modes": "marginalise" if "randoms" in table else "keep"}
    elif section == "foreground":
        meant = {"width": 1.0}
    elif section == "theory":
        meant = {"k_max": None, "redshift": 0.0}
        meant |= {"template": "eisenstein_hu"} if table.get("model") == "bao" else {}
    return {key: value for key, value in meant.items() if key not in table}


def _warmup(tuning: str | Path) -> int:
    return CONTINUED_WARMUP if isinstance(tuning, Path) else SHARED_WARMUP if tuning == "shared" else OWN_WARMUP


def most_bins(spectrum: SpectrumSettings, box: BoxSettings) -> float:
    """A bound on the number of bins that needs no pass over the modes."""
    if spectrum.edges:
        return len(spectrum.edges) - 1
    if spectrum.bins or spectrum.binning == "log":
        return spectrum.bins or DEFAULT_LOG_BINS
    if spectrum.binning == "distinct":
        return math.inf
    corner = math.pi * math.hypot(*(cells / side for cells, side in zip(box.cells, box.length, strict=True)))
    width = spectrum.bin_width or 2 * math.pi / max(box.length)
    return (min(spectrum.k_max or corner, corner) - (spectrum.k_min or 0)) / width + 1
