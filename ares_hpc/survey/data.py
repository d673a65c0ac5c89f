"""What the sampler sees of a survey."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ares_hpc.theory.spectra import Spectrum


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between `values` at the distances `r` (Mpc/h), and constant beyond them."""

    r: np.ndarray
    values: np.ndarray

    def __call__(self, r: np.ndarray) -> np.ndarray:
        like = r if hasattr(r, "__array_function__") else None  # `r` may be on a GPU
        return np.interp(r, np.asarray(self.r, like=like), np.asarray(self.values, like=like))


@dataclass(frozen=True, eq=False)
class MapTable:
    """Maps of systematics. `values` (cell, column) has orthonormal combinations of them, and `cells` each voxel's row.

    Each of the `groups`, a cap in a range of redshift, has coefficients of its own, and the rows from its `starts` on.
    `mixing` (group, map, column) makes the columns from the maps in their own units, less their means. `strength`
    (group, column) is a column's rms for maps of unit variance, whose coefficients have a prior of this `width`.
    """

    names: tuple[str, ...]
    groups: tuple[str, ...]
    width: float | None
    cells: np.ndarray
    values: np.ndarray
    starts: np.ndarray
    mixing: np.ndarray
    strength: np.ndarray

    @property
    def precision(self) -> np.ndarray:
        """Of the prior on each column of each group."""
        return ((self.width or np.inf) * np.where(self.strength > 0, self.strength, np.inf).ravel()) ** -2.0


@dataclass(frozen=True)
class Tracer:
    """One catalogue on its observed voxels: `counts = λ R Π(1 − α T) (1 + b s) + noise`.

    The arrays run over `voxels`, the ascending flat indices (int64) with a positive response.
    `variance` is that of the noise. It does not follow λ or α, and has a sampled factor if `sample_noise`.
    `mean_count` is λ, the mean density times the volume of a voxel. Where λ or b is sampled, the value here is the
    starting point and the centre of its prior. `templates` maps the name of a foreground to its T.

    Where the response's run with distance was taken from the galaxies themselves, `radial_step` is positive. The mean
    is then multiplied by an unknown function of distance, linear between knots that far apart (Mpc/h), which the
    posterior integrates out. A survey whose depth differs over the sky has one such function in each of its
    `region_count` regions, and `regions` (int8) then numbers each voxel's from 0. Also integrated out are the `maps`,
    and all modes of the sky down to `sky_angle` degrees, if that is positive, between the distances `sky_splits`.

    `selection_slope` gives d ln φ / d ln r at distances in Mpc/h, for the part φ of the selection that acts on true
    distance. A periodic box has none. `bias_profile`, another function of distance, multiplies the bias.
    """

    name: str
    voxels: np.ndarray
    counts: np.ndarray
    response: np.ndarray
    variance: np.ndarray
    mean_count: float
    bias: float = 1.0
    sample_density: bool = False
    sample_bias: bool = False
    templates: Mapping[str, np.ndarray] = field(default_factory=dict)
    radial_step: float = 0.0
    regions: np.ndarray | None = None
    region_count: int = 1
    selection_slope: Callable[[np.ndarray], np.ndarray] | None = None
    bias_profile: Curve | None = None
    sample_noise: bool = False
    maps: MapTable | None = None
    sky_angle: float = 0.0
    sky_splits: tuple[float, ...] = ()
    selection_from_magnitudes: bool = False

    def plain(self) -> "Tracer":
        """The tracer with nothing marginalised."""
        return replace(self, radial_step=0.0, regions=None, maps=None, sky_angle=0.0)


@dataclass(frozen=True)
class Foreground:
    """The coefficient α of a template. It starts at `start`, under a normal prior of mean 0 and width `width`.

    With a width of 0 it stays at `start`. The templates with a `pivot` share the factor 1 − Σ α (T − pivot), and each
    other has its own, 1 − α T.
    """

    name: str
    start: float
    width: float
    pivot: float | None = None


@dataclass(frozen=True)
class SubVoxel:
    """What the counts in voxels owe to smaller scales.

    `spectrum` has the shape of the galaxies' power around the Nyquist wavenumber, which sets the share of aliases.
    `edges` is the factor on the counted power from the response's structure inside voxels.
    """

    spectrum: Spectrum
    edges: Spectrum


@dataclass(frozen=True)
class Survey:
    """The tracers on some planes of the box.

    `planes` spans all observed voxels of the whole survey, whichever part is held here.
    `voxel_window` says that galaxies were counted in voxels, so that the field carries the voxel's window.
    Without `sub_voxel`, its aliases follow the reference and the response is constant within a voxel.
    `level_variance` is that of ln P in all bins at once, from what was fitted before sampling, such as a selection.
    """

    tracers: tuple[Tracer, ...]
    planes: range
    foregrounds: tuple[Foreground, ...] = ()
    voxel_window: bool = False
    sub_voxel: SubVoxel | None = None
    level_variance: float = 0.0
