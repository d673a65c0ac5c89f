"""Aliases: the modes beyond the grid's reach, whose power the counts in voxels hold too."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.config import Config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.window import VoxelWindow, Wavevector
from ares_hpc.model.bins import Bins, Function

if TYPE_CHECKING:
    from ares_hpc.mesh.mesh import Mesh

ALIASED_SHARE = 0.2
"""The grid resolves a bin if aliases make up no more than this share of its counted power."""

voxel_window = lru_cache(maxsize=4)(VoxelWindow)


def alias_shares(bins: Bins, reference: Function) -> np.ndarray:
    """The mean share of aliases in the counted power of each bin's modes, for the reference spectrum."""
    box, sums = bins.box, np.zeros(len(bins) + 1)
    window, k_x, k_z = voxel_window(box, reference), box.wavenumbers(0)[:, None], box.wavenumbers(2)
    for k_y, copies in zip(*np.unique(np.abs(box.wavenumbers(1)), return_counts=True), strict=True):
        k, images = np.sqrt(k_x**2 + k_y**2 + k_z**2), window.row(k_y, k_x, k_z)[1]
        share = images / (images + reference(np.maximum(k, box.k_fundamental)))
        sums += np.bincount(bins.index(k).ravel(), np.ravel(copies * box.mode_weights() * share), len(sums))
    return sums[:-1] / bins.n_modes


def resolved_bins(config: Config, bins: Mapping[str, np.ndarray]) -> np.ndarray:
    """The bins below the first that the grid does not resolve, by their `k` and their share of `aliasing`."""
    return np.logical_and.accumulate((bins["aliasing"] <= ALIASED_SHARE) & ~_cut(config, bins["k"]))


def given_bins(config: Config, k: np.ndarray) -> np.ndarray:
    """The bins to which `[primordial]` gives the linear power, so that it never moves."""
    return (k < (config.primordial.k_max if config.primordial else 0.0)) & ~_cut(config, k)


def _cut(config: Config, k: np.ndarray) -> np.ndarray:
    """The sharp filter of supersampling keeps only some directions past Nyquist, and those bins read low."""
    return (k > Box.of(config.box).k_nyquist) & (config.box.gridding == "supersampled")


def may_share(config: Config, reference: Function, bins: Bins) -> np.ndarray:
    """Which bins may share a growth rate or a theory: the resolved ones, or all in a run of an earlier release."""
    counted = config.box.gridding == "counts" and any(catalog.file for catalog in config.catalogs)
    shares = alias_shares(bins, reference) if counted else np.zeros(len(bins))
    return resolved_bins(config, {"k": bins.k, "aliasing": shares}) | (config.revision < 3)


def alias_mean(
    mesh: "Mesh", spectrum: Function, quantity: Callable[[Wavevector, Wavevector], np.ndarray]
) -> np.ndarray:
    """For each of this rank's modes k, the mean of `quantity(k, k')` over k and its aliases k', by their power."""
    plain, weighted = voxel_window(mesh.box, spectrum), VoxelWindow(mesh.box, spectrum, quantity)
    means = np.empty(mesh.modes_shape, mesh.real)
    for row, (k_y, k_x, k_z) in zip(means, mesh.wavevectors(), strict=True):
        k = [k_x, np.array(k_y), k_z]
        power = spectrum(np.maximum(np.sqrt(k_x**2 + k_y**2 + k_z**2), mesh.box.k_fundamental))
        row[:] = (power * quantity(k, k) + weighted.row(k_y, k_x, k_z)[1]) / (power + plain.row(k_y, k_x, k_z)[1])
    return means


def cosine_squared(first: Wavevector, second: Wavevector) -> np.ndarray:
    """Of the angle between two vectors. It is 0 if either vanishes."""
    product, one, other = (
        sum(a * b for a, b in zip(*pair, strict=True)) for pair in ((first, second), (first, first), (second, second))
    )
    return np.asarray(product**2 / np.maximum(one * other, 1e-300))
