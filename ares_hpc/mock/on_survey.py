"""Lognormal catalogues on the mask and selection, or on the randoms, of a user's own survey."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.errors import InputError
from ares_hpc.inputs.masks import load_mask
from ares_hpc.mock.contamination import MAP, Contamination
from ares_hpc.mock.field import check_field, generator
from ares_hpc.mock.files import CONFIG, TRUTH, staged
from ares_hpc.mock.flow import Motions, moved
from ares_hpc.mock.lognormal import check_mock, thin, write_catalogue
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.mock.potential import potential, response_to, with_primordial
from ares_hpc.survey.catalogues import Catalogue, read_catalogues
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.truth import create_field, write_truth
from ares_hpc.survey.workers import Workers
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

RANDOMS_PER_GALAXY = 10
_PROBES = 1_000_000


class MeanDensity:
    """The expected density of a catalogue's mock galaxies, as a share of its `peak` in (h/Mpc)³.

    The galaxies have no weights, so their number is (Σw)² / Σw², which has the catalogue's shot noise.
    """

    def __init__(self, inputs: Inputs, settings: CatalogSettings, catalogue: Catalogue) -> None:
        self._box, self._mask, self._sample = inputs.box, load_mask(settings, inputs.reader), catalogue.sample
        self._range = inputs.reader.cosmology.distance(settings.z_range) if settings.z_range else (0, np.inf)
        galaxies = catalogue.points()
        weight = np.ones(len(galaxies.position)) if galaxies.weight is None else galaxies.weight
        response = self._response(self.uniform(_PROBES, generator(0, "probes", 0)))
        self._top, self.distance = response.max(), float(np.linalg.norm(galaxies.position, axis=1).mean())
        self.peak = weight.sum() ** 2 / (weight @ weight) * self._top / response.mean() / np.prod(self._box.length)

    def __call__(self, position: np.ndarray) -> np.ndarray:
        return self._response(position) / self._top

    def uniform(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._box.corner + random.random((count, 3)) * self._box.length

    def randoms(self, seed: int, name: str) -> Iterator[np.ndarray]:
        random = generator(seed, f"randoms {name}", 0)
        total = RANDOMS_PER_GALAXY * self.peak * np.prod(self._box.length)
        batches = int(total // _PROBES) + 1
        points = (self.uniform(int(total / batches), random) for _ in range(batches))
        return thin(points, self, 1.0, seed, f"randoms {name}")

    def _response(self, position: np.ndarray) -> np.ndarray:
        r, response = np.linalg.norm(position, axis=1), np.zeros(len(position))
        live = np.all((position > self._box.corner) & (position < np.add(self._box.corner, self._box.length)), axis=1)
        live &= (r > self._range[0]) & (r < self._range[1])
        position, r, sample = position[live], r[live], self._sample
        mask = self._mask(position / r[:, None])
        assert sample.view
        response[live] = (mask > 0) * sample.density(position, r) if sample.density else mask * sample.view.selection(r)
        return response


def write_survey_mocks(
    folder: Path,
    config: Config,
    count: int = 1,
    biases: Sequence[float] = (1.0,),
    growth_rate: float | None = None,
    seed: int = 1,
    refine: int = 2,
    nonlinear: bool = False,
    overwrite: bool = False,
    f_nl: float | None = None,
    contamination: float = 0.0,
) -> Path:
    """Write `NAME_SEED.h5` for each catalogue and `count` seeds, shared randoms, and the first's truth and config.

    The response acts on positions in redshift space, so the config leaves out the selection term. With `f_nl`, each
    catalogue responds by its `png_response`, and the config samples f_NL. `contamination` is the rms of a factor on
    the density, from a map that all the mocks share and the config marginalises.
    """
    inputs, names, seeds = Inputs(config), [each.name for each in config.catalogs], range(seed, seed + count)
    if config.box.periodic or any(each.grid for each in config.catalogs):
        raise InputError(f"{config.path}: --like needs a survey of galaxies, and not a periodic box or a ready grid")
    if len(biases) not in (1, len(names)) or not all(0 < bias < np.inf for bias in biases):
        raise InputError(f"give one positive bias, or one for each of the {len(names)} catalogues of {config.path}")
    if count < 1:
        raise InputError(f"the count of mocks is {count}: give 1 or more")
    imaging = Contamination(contamination, seed)
    check_field(round(np.cbrt(inputs.box.size)) * refine, 48, seed)
    catalogues, cosmology = read_catalogues(inputs, inputs.grid, Workers()), inputs.reader.cosmology
    means = [MeanDensity(inputs, each, catalogues[number]) for number, each in enumerate(config.catalogs)]
    tracers = list(zip(names, means, np.broadcast_to(biases, len(names)).tolist(), strict=True))
    redshift = cosmology.redshift(np.mean([mean.distance for mean in means]))
    if growth_rate is None and config.redshift_space:
        growth_rate = float(cosmology.growth_rate(redshift))
    check_mock(refine, float(np.cbrt(np.prod(inputs.box.length))), max(mean.peak for mean in means), None, growth_rate)
    spectrum = inputs.reference
    if isinstance(config.spectrum.reference, str) or f_nl is not None:
        today = eisenstein_hu(config.cosmology, wiggles=True)
        spectrum = Spectrum(today.k, today.power * cosmology.growth(redshift) ** 2)

    table = {section: config.as_dict()[section] for section in ("box", "cosmology", "spectrum")}
    table["catalog"] = [
        {"name": name, "file": f"{name}_{seed}.h5", "randoms": f"{name}.randoms.h5"}
        | {"bias": "sample" if own.bias == "sample" else bias}
        | ({"systematics": {"file": MAP}} if contamination else {})
        for own, (name, _, bias) in zip(config.catalogs, tracers, strict=True)
    ]
    truth = {"bias": {name: bias for name, _, bias in tracers}, "mean_density": {}, "foreground": {}}
    if growth_rate is not None:
        table["redshift_space"] = {"selection_term": False}
        truth["large_scale_growth_rate"] = {"large scales": growth_rate}
    responses = [each.png_response for each in config.catalogs]
    if f_nl is not None:
        with_primordial(table, responses, float(redshift))
        truth["f_nl"] = {"large scales": f_nl}
    elif config.primordial:
        table["catalog"][0]["bias"] = tracers[0][2]
    files = [f"{name}{end}.h5" for name, end in itertools.product(names, [".randoms", *(f"_{n}" for n in seeds)])]
    with staged(folder, files + [MAP] * bool(contamination), table, overwrite) as scratch:
        imaging.write(scratch)
        for name, mean, _ in tracers:
            write_catalogue(scratch / f"{name}.randoms.h5", mean.randoms(seed, name), cosmology=cosmology, truth=False)
        model = Lognormal(inputs.box, spectrum, max(biases), refine, nonlinear)
        for own in seeds:
            contrast = model.contrast(own)
            if own == seed:
                with h5py.File(scratch / TRUTH, "w", locking=False) as known:
                    write_truth(known, model.spectrum, model.realised(contrast), truth)
                    create_field(known, model.box)[...] = model.voxel_means(contrast)
            flow = Motions(model.fine, contrast * (growth_rate / model.bias)) if growth_rate else None
            phi = potential(model.fine, contrast / model.bias, cosmology, float(redshift)) if f_nl else None
            for (name, mean, bias), response in zip(tracers, responses, strict=True):
                density, added = imaging.peak * mean.peak, response_to(phi, f_nl, bias, response)
                points = imaging.thin(model.points(contrast, density, bias, own, name, added), own, name)
                seen = thin((moved(each, flow.radial(each)) if flow else each for each in points), mean, 1.0, own, name)
                write_catalogue(scratch / f"{name}_{own}.h5", seen, cosmology=cosmology, truth=own == seed)
    return folder / CONFIG
