"""The survey's extent, and the box that `init` would put around it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ares_hpc.config import Config, load_config
from ares_hpc.errors import InputError
from ares_hpc.inputs.catalog import CatalogReader
from ares_hpc.mesh.box import Box
from ares_hpc.survey.gridding.log import span
from ares_hpc.tools.draft.geometry import padded_box

MOSTLY_EMPTY = 0.4
"""A better box is advised if it would have under this share of the volume."""


def advise_on_box(box: Box, low: np.ndarray, high: np.ndarray) -> Iterator[str]:
    """For galaxies between these two corners."""
    yield f"Extent: the galaxies span {span(low, high)} Mpc/h"
    yield f"  and the box {span(box.corner, np.add(box.corner, box.length))}"
    better = padded_box(low, high, max(*box.cells, 4)) if np.all(high > low) else box
    if (share := np.prod(np.divide(better.length, box.length))) < MOSTLY_EMPTY:
        yield (
            f"Advice: the box is mostly empty. One of {share:.1%} of its volume holds the survey with enough padding, "
            f"in voxels of {better.spacing[0]:.4g} Mpc/h. In [box], set"
        )
        yield from _keys(better)


def load_with_advice(path: Path, overrides: Sequence[str]) -> Config:
    """If all that is wrong with a config is its box's length, the refusal gives a box that would do."""
    try:
        return load_config(path, overrides)
    except InputError as error:
        try:
            advice = _box_for(load_config(path, [*overrides, "box.length=1000"]))
        except InputError:
            advice = []
        raise InputError("\n".join([str(error), *advice])) from None


def _box_for(config: Config) -> list[str]:
    if config.box.periodic or not config.catalogs or any(settings.grid for settings in config.catalogs):
        return []
    reader = CatalogReader(config)
    positions = (reader.read(settings).position for settings in config.catalogs)
    corners = np.concatenate([[position.min(axis=0), position.max(axis=0)] for position in positions])
    low, high = corners.min(axis=0), corners.max(axis=0)
    keys = _keys(padded_box(low, high, max(*config.box.cells, 4))) if np.all(high > low) else []
    return [f"The galaxies span {span(low, high)} Mpc/h.{' In [box], set' * bool(keys)}", *keys]


def _keys(box: Box) -> list[str]:
    return [f"  {key} = {list(values)}" for key, values in vars(box).items()]
