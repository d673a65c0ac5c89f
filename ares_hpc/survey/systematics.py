"""A catalogue's maps of systematics, tabulated on cells of the sky as wide as a voxel.

A cell holds the mean of a map over all the voxels that point at it, weighted by the response. What the table misses of
a map then averages to zero in every cell: it biases no coefficient, and has no power on larger scales.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy import sparse

from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.inputs.skymap import find_pixels
from ares_hpc.inputs.templates import read_maps
from ares_hpc.survey.data import MapTable
from ares_hpc.survey.geometry import TracerGeometry
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.log import TracerLog
from ares_hpc.survey.gridding.matching import response_function
from ares_hpc.survey.gridding.rules import sobol_points
from ares_hpc.survey.gridding.voxels import centres, lengths
from ares_hpc.survey.workers import Stored, Workers
from ares_hpc.theory.cosmology import Cosmology

POINTS_PER_CELL, MOST_POINTS_PER_VOXEL = 1024, 64
_ROUNDING = 1e-5
"""A map that varies by less than this share of its mean is constant."""
_COLLINEAR = 1e-8
"""A combination of maps of unit variance that has less variance than this is left out."""


def with_systematics(inputs: Inputs, workers: Workers, tracer: TracerGeometry, log: TracerLog) -> TracerGeometry:
    """Collective."""
    settings, notes = tracer.settings.systematics, log.figures.setdefault("notes", [])
    assert settings
    splits = Cosmology(inputs.config.cosmology).distance(np.array(settings.z_splits))
    tracer = replace(tracer, sky_splits=tuple(splits.tolist()))
    if settings.angle:
        notes.append(f"all modes of the sky are marginalised down to {settings.angle:g} degrees")
    if not settings.file:
        return tracer

    def work() -> tuple[Stored[MapTable], str]:
        maps = tabulate(inputs, tracer)
        names = "; ".join(maps.names if len(maps.names) < 4 else [maps.names[0], "...", maps.names[-1]])
        counts = zip(np.count_nonzero(maps.strength, axis=1), maps.groups, strict=True)
        independent = "; ".join(f"{count} in {group}" for count, group in counts)
        return workers.store(maps), f"marginalised maps: {len(maps.names)} ({names}); independent: {independent}"

    maps, note = workers.once(work)
    notes.append(note)
    return replace(tracer, maps=maps)


def tabulate(inputs: Inputs, tracer: TracerGeometry) -> MapTable:
    """The voxels are visited once for each pixelisation, however many maps have it."""
    settings, box = tracer.settings.systematics, inputs.box
    assert settings
    blocks = [(voxels.index, voxels.response) for voxels in (block.voxels() for block in tracer.blocks)]
    cells, starts, labels = _cells(inputs, tracer, blocks)
    per_voxel = np.clip(POINTS_PER_CELL * starts[-1] // sum(map(len, cells)), 1, MOST_POINTS_PER_VOXEL)
    count, offsets = 1 << int(per_voxel).bit_length() - 1, sobol_points(4096) * box.spacing
    response = tracer.sample and response_function(inputs, tracer.settings, tracer.sample)

    @cache
    def kernel(nside: int, ordering: str, frame: str) -> tuple[sparse.csr_array, np.ndarray]:
        """The response that each cell has in each pixel that the survey reaches, and the directions of those."""
        base = Healpix_Base(nside, "NEST" if ordering == "nested" else "RING")
        total = sparse.csr_array((starts[-1], 12 * nside**2))
        for (index, mean), own in zip(blocks, cells, strict=True):
            for part in np.array_split(np.arange(len(index)), len(index) * count // 2**18 + 1):
                inputs.poll()
                # Neighbouring voxels take different runs of the sequence.
                points = centres(box, index[part]).repeat(count, 0) + np.resize(offsets, (len(part) * count, 3))
                weight = response(points) if response else mean[part].repeat(count)
                pixels = find_pixels(base, from_equatorial(points, frame))  # type: ignore[arg-type]
                total += sparse.coo_array(
                    (weight.astype(float), (own[part].repeat(count), pixels)), total.shape
                ).tocsr()
        pixels, places = np.unique(total.indices, return_inverse=True)
        return sparse.csr_array((total.data, places, total.indptr)), base.pix2vec(pixels.astype(np.int64))

    names, columns = [], []
    for each in read_maps(settings):
        inputs.poll()
        matrix, directions = kernel(each.nside, each.ordering, each.frame)
        values = each.look_up(directions, absent=np.nan).astype(float)
        known = matrix @ np.isfinite(values)
        columns.append(np.divide(matrix @ np.nan_to_num(values), known, np.full_like(known, np.nan), where=known > 0))
        names.append(each.source)
    weight = sum(np.bincount(own, mean, starts[-1]) for own, (_, mean) in zip(cells, blocks, strict=True))
    groups = zip(np.split(np.transpose(columns), starts[1:-1]), np.split(weight, starts[1:-1]), strict=True)
    tables, mixing, strength = zip(*(_orthonormal(*group) for group in groups), strict=True)
    if not np.any(strength):
        raise InputError(
            f"catalogue {tracer.settings.name}: none of its maps of systematics, such as {names[0]}, varies over the "
            "survey. Check their `frame` and `ordering`, and that they cover its part of the sky"
        )
    arrays = np.concatenate(cells), np.concatenate(tables), starts, np.array(mixing), np.array(strength)
    return MapTable(tuple(names), labels, settings.width, *arrays)


def _cells(
    inputs: Inputs, tracer: TracerGeometry, blocks: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[list[np.ndarray], np.ndarray, tuple[str, ...]]:
    """The cell of each voxel of each block, the first cell of each group and then their number, and groups' names."""
    box, settings = inputs.box, tracer.settings.systematics
    assert settings
    splits, ranges = tracer.sky_splits, [f"{a:g} < z < {b:g}" for a, b in pairwise([0, *settings.z_splits, np.inf])]
    sums = np.zeros((2, len(ranges)))
    for index, response in blocks:
        r = lengths(centres(box, index))
        sums += [np.bincount(np.searchsorted(splits, r), each, len(ranges)) for each in (response * r, response)]
    nsides = np.ceil(np.sqrt(np.pi / 3) * sums[0] / np.maximum(sums[1], 1e-300) / np.cbrt(box.voxel_volume) + 1e-9)
    stride, keys = 12 * int(nsides.max()) ** 2, []
    for index, _ in blocks:
        position = centres(box, index) + 1e-150
        shell = np.searchsorted(splits, lengths(position))
        south = (from_equatorial(position, "galactic")[:, 2] < 0) & settings.split_caps
        keys.append(key := (2 * shell + south) * stride)
        for number in np.unique(shell):
            key[shell == number] += find_pixels(Healpix_Base(int(nsides[number]), "RING"), position[shell == number])
    used = np.unique(np.concatenate([np.unique(key) for key in keys]))
    groups, starts = np.unique(used // stride, return_index=True)
    words = [[("north", "south")[g % 2]] * settings.split_caps + [ranges[g // 2]] * bool(len(splits)) for g in groups]
    cells = [np.searchsorted(used, key).astype(np.int32) for key in keys]
    return cells, np.append(starts, len(used)), tuple(", ".join(each) or "all" for each in words)


def _orthonormal(maps: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One group's part of a `MapTable`: its `values`, `mixing` and `strength`. A missing value is the map's mean."""
    weight = weight / weight.sum()
    mean = weight @ np.nan_to_num(maps) / np.maximum(weight @ np.isfinite(maps), 1e-300)
    maps = np.nan_to_num(maps - mean)
    spread = np.sqrt(weight @ maps**2)
    spread[spread <= _ROUNDING * np.abs(mean)] = np.inf
    variances, axes = np.linalg.eigh((maps.T * weight) @ maps / np.outer(spread, spread))
    strength = np.sqrt(np.where(variances > _COLLINEAR, variances, 0))
    mixing = axes / np.outer(spread, np.where(strength > 0, strength, np.inf))
    return (maps @ mixing).astype(np.float32), mixing, strength
