"""What a config names, each thing read when it is first needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.config.schema import listed
from ares_hpc.errors import InputError
from ares_hpc.inputs import spectrum_tables
from ares_hpc.inputs.bias_laws import bias_law
from ares_hpc.mesh.box import Box
from ares_hpc.survey.fit import Points, check_response
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.voxels import Grid
from ares_hpc.survey.truth import find_truth
from ares_hpc.theory.spectra import Spectrum

if TYPE_CHECKING:
    from ares_hpc.inputs.catalog import CatalogReader
    from ares_hpc.inputs.templates import Template


class Inputs:
    """`poll` is called often while files are read. Without `refuse`, galaxies that contradict their response pass.

    The readers of catalogues and sky maps are imported only if needed, since the ranks that prepare go on to sample.
    """

    def __init__(self, config: Config, poll: Callable[[], None] = lambda: None, refuse: bool = True) -> None:
        if not config.catalogs:
            raise InputError(f"{config.path or 'config'}: there is no [[catalog]] section: add one, with file or grid")
        self.config, self.poll, self.refuse = config, poll, refuse
        self.box = Box.of(config.box)
        self.grid = Grid.of(self.box, config.box.supersampling if config.box.gridding == "supersampled" else 1)
        self.has_points = any(settings.file for settings in config.catalogs)
        self.voxel_window = self.has_points and self.grid.finer == 1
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
    def bias_laws(self) -> list[tuple[np.ndarray, np.ndarray] | None]:
        return [bias_law(settings) for settings in self.config.catalogs]

    @cached_property
    def reader(self) -> "CatalogReader":
        from ares_hpc.inputs.catalog import CatalogReader

        return CatalogReader(self.config, self.poll)

    def read_tables(self) -> None:
        """Read the spectra and the templates, so that a fault in them shows before any long work."""
        _ = self.reference, self.scale_bias, self.prior_shells, self.bias_laws
        for foreground in self.config.foregrounds:
            self._template(foreground.name)
        for maps in {each.systematics for each in self.config.catalogs if each.systematics}:
            from ares_hpc.inputs.templates import read_maps

            for path in listed(maps.file):
                self.poll()
                next(read_maps(replace(maps, file=path)))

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
        self, settings: CatalogSettings, galaxies: Points, response: Points, log: TracerLog, unevenness: float = 0.0
    ) -> None:
        """Compare a tracer's galaxies with its response. `unevenness` is that of its selection."""
        templates = self.templates(settings)
        finding = check_response(self.config, settings, self.reference, galaxies, response, templates, self.refuse)
        finding = finding.with_uneven_randoms(unevenness).with_magnitudes(log.figures.get("selection_error", 0.0))
        log.figures["fit"] = finding.as_dict()
        if finding.message:
            log.warn(finding.message)

    def _template(self, name: str) -> "Template":
        from ares_hpc.inputs.templates import load_template

        if name not in self._templates:
            self._templates[name] = load_template(next(each for each in self.config.foregrounds if each.name == name))
        return self._templates[name]
