"""What a config names, each thing read when it is first needed, and what is said of it all."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs import spectrum_tables
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fit import Points, check_response
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.truth import find_truth
from ares_hpc.theory.spectra import Spectrum

if TYPE_CHECKING:
    from ares_hpc.inputs.catalog import CatalogReader
    from ares_hpc.inputs.templates import Template

_SUSPECT_RATIO = 1.5


class Inputs:
    """`poll` is called often while files are read. Without `refuse`, galaxies that contradict their response pass.

    The readers of catalogues and sky maps are imported only if needed, since the ranks that prepare go on to sample.
    """

    def __init__(self, config: Config, poll: Callable[[], None] = lambda: None, refuse: bool = True) -> None:
        if not config.catalogs:
            raise InputError(f"{config.path or 'config'}: there is no [[catalog]] section: add one, with file or grid")
        self.config, self.poll, self.refuse = config, poll, refuse
        self.box = Box.of(config.box)
        self.finer = config.box.supersampling if config.box.gridding == "supersampled" else 1
        self.has_points = any(settings.file for settings in config.catalogs)
        self.voxel_window = self.has_points and self.finer == 1
        self._templates: dict[str, Template] = {}

    @cached_property
    def reference(self) -> Spectrum:
        return spectrum_tables.reference_spectrum(self.config)

    @cached_property
    def scale_bias(self) -> Spectrum | None:
        return spectrum_tables.scale_bias(self.config)

    @cached_property
    def prior_shells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        path = self.config.spectrum.prior_file
        return spectrum_tables.prior_shells(path) if path else None

    @cached_property
    def reader(self) -> "CatalogReader":
        from ares_hpc.inputs.catalog import CatalogReader

        return CatalogReader(self.config, self.poll)

    def read_tables(self) -> None:
        """Read the spectra and the templates, so that a fault in them shows before any long work."""
        _ = self.reference, self.scale_bias, self.prior_shells
        for foreground in self.config.foregrounds:
            self._template(foreground.name)

    def templates(self, settings: CatalogSettings) -> "list[Template]":
        """Those that act on a tracer."""
        return [self._template(name) for name in settings.foregrounds]

    def truth(self) -> Path | None:
        """The truth file, if all the data come from one mock."""
        found = {
            find_truth(path) for each in self.config.catalogs for path in ([each.grid] if each.grid else each.files)
        }
        return found.pop() if len(found) == 1 else None

    def check_fit(
        self, settings: CatalogSettings, galaxies: Points, response: Points, ledger: Ledger, unevenness: float = 0.0
    ) -> None:
        """Compare a tracer's galaxies with its response. `unevenness` is that of its selection."""
        templates = self.templates(settings)
        finding = check_response(self.config, settings, self.reference, galaxies, response, templates, self.refuse)
        finding = finding.with_uneven_randoms(unevenness)
        ledger.figures["fit"] = finding.as_dict()
        if finding.message:
            ledger.warn(finding.message)

    def radial_step(self, settings: CatalogSettings) -> float:
        marginalised = settings.marginalises_radial_modes and not self.config.box.periodic
        return float(self.box.spacing.max()) if marginalised else 0.0

    def mean_count(self, settings: CatalogSettings, best: float) -> float:
        """The λ to use, where the counts suggest `best`."""
        density = settings.mean_density or best / self.box.voxel_volume
        if not density > 0:
            raise InputError(
                f"{settings.grid or settings.label}: the counts add up to no more than zero, so no mean density fits "
                "them. `counts` must hold numbers of galaxies, not a density contrast"
            )
        return density * self.box.voxel_volume

    def record(self, settings: CatalogSettings, ledger: Ledger, voxels: int, best: float) -> None:
        """Enter a tracer's size and the λ that its counts suggest in its ledger."""
        density, found = (count / self.box.voxel_volume for count in (self.mean_count(settings, best), best))
        if not 1 / _SUSPECT_RATIO < found / density < _SUSPECT_RATIO:
            ledger.warn(
                f"mean_density is {density:.4g}, but the counts suggest {found:.4g}. It is in (h/Mpc)^3, where the "
                "response is 1; a wrong value shows as power on large scales. Leave it out to have it sampled"
            )
        ledger.figures |= {
            "voxels": voxels,
            "mean_density": settings.mean_density or found,
            "sample_density": settings.mean_density is None,
            "bias": settings.bias,
            "radial_step": self.radial_step(settings),
        }

    def summary(self, ledgers: Sequence[Ledger]) -> dict[str, Any]:
        warnings = [text for ledger in ledgers for text in ledger.warnings]
        if self.voxel_window and any(settings.grid for settings in self.config.catalogs):
            warnings.append(
                "ready grids and catalogues share one field, so the correction for the voxel's window applies to all. "
                'That is right if the grids hold counts in voxels. If not, set gridding = "supersampled"'
            )
        sigma8 = self.reference.sigma8()
        lines = [line for ledger in ledgers for line in ledger.lines()]
        return {
            "tracers": [ledger.as_dict() for ledger in ledgers],
            "gridding": self.config.box.gridding if self.has_points else "ready",
            "reference_sigma8": float(sigma8),
            "lines": [*lines, f"reference spectrum: sigma8 = {sigma8:.4g}"],
            "warnings": warnings,
        }

    def _template(self, name: str) -> "Template":
        from ares_hpc.inputs.templates import load_template

        if name not in self._templates:
            self._templates[name] = load_template(next(each for each in self.config.foregrounds if each.name == name))
        return self._templates[name]


def nothing_observed(settings: CatalogSettings) -> InputError:
    cure = "its `response` is 0 everywhere" if settings.grid else "use more cells, or a smaller box"
    return InputError(f"catalogue {settings.name}: no voxel of the box is observed in {settings.label}: {cure}")
