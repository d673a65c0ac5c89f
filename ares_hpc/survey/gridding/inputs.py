"""Everything that a config names, read and checked, but not yet gridded."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.inputs import spectrum_tables
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.gridding.ready import ReadyGrid
from ares_hpc.survey.truth import find_truth

if TYPE_CHECKING:
    from ares_hpc.inputs.templates import Template
    from ares_hpc.survey.gridding.sample import Sample

_SUSPECT_RATIO = 1.5


class Inputs:
    """`grids` are the ready grids, and each of `groups` holds the samples of galaxies that share a mask.

    The readers of catalogues and sky maps are imported only if needed, since the rank that prepares goes on to sample.
    """

    def __init__(self, config: Config) -> None:
        if not config.catalogs:
            raise InputError(f"{config.path or 'config'}: there is no [[catalog]] section: add one, with file or grid")
        self.config = config
        self.box = Box(config.box.cells, config.box.length, config.box.corner)
        self.reference = spectrum_tables.reference_spectrum(config)
        self.scale_bias = spectrum_tables.scale_bias(config)
        self.prior_shells = (
            spectrum_tables.prior_shells(config.spectrum.prior_file) if config.spectrum.prior_file else None
        )
        self._templates = self._load_templates()
        grids = [settings for settings in config.catalogs if settings.grid]
        self.grids = [ReadyGrid(self.box, grid, self._acting(grid.foregrounds)) for grid in grids]
        self.groups = self._load_samples() if len(grids) < len(config.catalogs) else []
        by_name = {grid.settings.name: grid.ledger for grid in self.grids}
        by_name |= {sample.settings.name: sample.ledger for group in self.groups for sample in group}
        self.ledgers = [by_name[settings.name] for settings in config.catalogs]
        self.voxel_window = bool(self.groups) and config.box.gridding == "counts"

    def truth(self) -> Path | None:
        """The truth file, if all the data come from one mock."""
        found = {find_truth(path) for settings in self.config.catalogs if (path := settings.grid or settings.file)}
        return found.pop() if len(found) == 1 else None

    def record(self, number: int, voxels: int, mean_count: float) -> float:
        """Enter a tracer's size and the λ that its counts suggest in its ledger. Returns the λ to use."""
        settings, ledger = self.config.catalogs[number], self.ledgers[number]
        found = mean_count / self.box.voxel_volume
        density = settings.mean_density or found
        if not density > 0:
            raise InputError(
                f"{settings.grid or settings.file}: the counts add up to no more than zero, so no mean density fits "
                "them. `counts` must hold numbers of galaxies, not a density contrast"
            )
        if not 1 / _SUSPECT_RATIO < found / density < _SUSPECT_RATIO:
            ledger.warn(
                f"mean_density is {density:.4g}, but the counts suggest {found:.4g}. It is in (h/Mpc)^3, where the "
                "response is 1; a wrong value shows as power on large scales. Leave it out to have it sampled"
            )
        sampled = settings.mean_density is None
        ledger.figures |= {"voxels": voxels, "mean_density": density, "sample_density": sampled, "bias": settings.bias}
        return density * self.box.voxel_volume

    def summary(self) -> dict[str, Any]:
        warnings = [text for ledger in self.ledgers for text in ledger.warnings]
        if self.voxel_window and self.grids:
            warnings.append(
                "ready grids and catalogues share one field, so the correction for the voxel's window applies to all. "
                'That is right if the grids hold counts in voxels. If not, set gridding = "supersampled"'
            )
        sigma8 = self.reference.sigma8()
        lines = [line for ledger in self.ledgers for line in ledger.lines()]
        return {
            "tracers": [ledger.as_dict() for ledger in self.ledgers],
            "gridding": self.config.box.gridding if self.groups else "ready",
            "reference_sigma8": float(sigma8),
            "lines": [*lines, f"reference spectrum: sigma8 = {sigma8:.4g}"],
            "warnings": warnings,
        }

    def _acting(self, names: Iterable[str]) -> "list[Template]":
        return [self._templates[name] for name in names]

    def _load_templates(self) -> "dict[str, Template]":
        if not self.config.foregrounds:
            return {}
        from ares_hpc.inputs.templates import load_template

        return {foreground.name: load_template(foreground) for foreground in self.config.foregrounds}

    def _load_samples(self) -> "list[list[Sample]]":
        from ares_hpc.inputs.catalog import CatalogReader
        from ares_hpc.survey.gridding.sample import load_sample

        reader = CatalogReader(self.config)
        groups = defaultdict(list)
        for settings in self.config.catalogs:
            if settings.file:
                sample = load_sample(self.config, self.box, settings, self._acting(settings.foregrounds), reader)
                groups[sample.view and sample.view.mask].append(sample)
        reader.release()
        return list(groups.values())


def nothing_observed(ledger: Ledger) -> InputError:
    cure = "its `response` is 0 everywhere" if ledger.figures["kind"] == "grid" else "use more cells, or a smaller box"
    return InputError(f"catalogue {ledger.name}: no voxel of the box is observed in {ledger.figures['file']}: {cure}")
