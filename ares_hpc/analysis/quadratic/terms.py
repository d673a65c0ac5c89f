"""The bands of k, and the terms Q of the covariance: one for each spectrum, multipole and band.

    Q = Σ K_cd A_c g A_dᵀ

The channels c and d run over each tracer's density δ and its distortion T. Far from the observer T is μ², so δδ, δT and
TT span P0, P2 and P4, and the kernel K combines them into a Legendre polynomial. g is the variance of each mode for a
power equal to the reference. A periodic box needs only δ, since its g can hold the polynomial.

The last band is all power beyond the Nyquist wavenumber, so it holds every alias. Its amplitudes are estimated with
the others, which frees them of aliases.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.shells import Shells
from ares_hpc.mesh.window import VoxelWindow, Wavevector
from ares_hpc.model.aliases import ALIASED_SHARE, alias_shares, cosine_squared, voxel_window
from ares_hpc.model.bins import Bins, Function, make_bins
from ares_hpc.survey.data import SubVoxel

# L0, L2 and L4 as quadratic forms in (1, μ²).
LEGENDRE = np.array([[[8, 0], [0, 0]], [[-4, 6], [6, 0]], [[3, -15], [-15, 35]]]) / 8
# A cubic box has three different values of μ² among this many of its longest waves.
FEWEST_MODES = 18
SHELLS_PER_BIN = 4
# Images beyond this reach count as isotropic.
REACH = 2


class Bands:
    """The `bands` cover all modes up to Nyquist. Those in `reported` are the config's resolved bins.

    Each band is cut into `shells`, from the one numbered `first`. Bins have the width `window` unless it is given.
    """

    def __init__(self, box: Box, settings: SpectrumSettings, reference: Function, aliased: bool, window: float) -> None:
        if settings.binning == "linear" and not (settings.edges or settings.bins or settings.bin_width):
            settings = replace(settings, bin_width=max(window, box.k_fundamental))
        bins = make_bins(box, settings, reference)
        resolved = bins.k_high <= box.k_nyquist * (1 + 1e-9)
        if aliased:
            resolved &= alias_shares(bins, reference) <= ALIASED_SHARE
        edges, modes = [bins.k_low[0]], 0
        for high, count in zip(bins.k_high[np.logical_and.accumulate(resolved)], bins.n_modes, strict=False):
            if (modes := modes + count) >= FEWEST_MODES:
                edges, modes = [*edges, high], 0
        if len(edges) < 2:
            raise InputError(
                f"the grid resolves no bin of [spectrum], since its Nyquist wavenumber is {box.k_nyquist:.3g} "
                "h/Mpc: use more cells, or bins at lower k"
            )
        width = edges[-1] - edges[-2]
        above = edges[-1] + width * (2.0 ** np.arange(20) - 1)
        above = above[above < box.k_nyquist - width / 2]
        whole = np.unique([0, *edges, *above, *[box.k_nyquist][: len(above)]])
        self.bands = make_bins(box, SpectrumSettings(edges=tuple(whole)), reference)
        self.reported = np.flatnonzero((self.bands.k > edges[0]) & (self.bands.k < edges[-1]))
        pieces = SHELLS_PER_BIN * np.maximum(np.rint(np.diff(whole) / width), 1).astype(int)
        cuts = [np.linspace(*each, endpoint=False)[1:] for each in zip(whole, whole[1:], pieces, strict=False)]
        self.shells = self.bands.split(np.concatenate(cuts), reference)
        self.first = np.append(np.searchsorted(self.shells.k_low, self.bands.k_low), len(self.shells))


class Terms:
    """Arrays over terms have the axes (spectrum, ℓ, shell), with one more shell for the power beyond the others.

    `pairs` has the two tracers of each spectrum, and begins with each tracer's own. `axis` is a periodic box's line of
    sight, and None in a survey.
    """

    def __init__(
        self,
        mesh: Mesh,
        shells: Bins,
        pairs: Sequence[tuple[int, int]],
        axis: int | None,
        reference: Function,
        counted: SubVoxel | None,
    ) -> None:
        self.mesh, self.shells, self.pairs = mesh, shells, pairs
        self._forms = LEGENDRE if axis is None else np.ones((3, 1, 1))
        self.tie(np.ones(np.max(pairs) + 1))

        self._shells = Shells(mesh, len(shells), shells.index)
        order = np.argsort(self._shells.index, axis=None, kind="stable")
        self._ends = np.searchsorted(self._shells.index.ravel()[order], np.arange(len(shells) + 1))
        self._copies = mesh.xp.asarray(np.resize(mesh.box.mode_weights(), len(order))[order], mesh.real)
        self._order = mesh.xp.asarray(order)
        self._within, self._beyond = map(mesh.xp.asarray, _variances(mesh, shells, axis, reference, counted))

    def tie(self, amplitudes: np.ndarray) -> None:
        """Set the `kernels`, for tracers whose powers are about the squares of these amplitudes.

        Two tracers that lie side by side have no cross-spectrum of their own, but C correlates them, so the terms must
        too. Theirs is √(P_a P_b), which is (r P_a + P_b / r) / 2 up to the square of the error in r = √(P_b / P_a).
        """
        unit = np.eye(len(amplitudes))
        both = np.array([np.maximum(np.outer(unit[a], unit[b]), np.outer(unit[b], unit[a])) for a, b in self.pairs])
        for a, ratios in enumerate((both.sum(axis=0) == 0) * amplitudes / amplitudes[:, None]):
            both[a] += (np.outer(unit[a], ratios) + np.outer(ratios, unit[a])) / 2
        self.kernels = np.array([[np.kron(tracers, form) for form in self._forms] for tracers in both])

    def variances(self, first: int, stop: int) -> np.ndarray:
        """g (ℓ, modes) of a band of shells. It has one row if that serves every ℓ."""
        if first == len(self.shells):
            return self._beyond
        chosen = np.isin(np.arange(len(self.shells) + 1), range(first, stop)).astype(float)
        return self.mesh.xp.stack([self._shells.expand(chosen, row) for row in self._within])

    def products(self, left: Sequence[np.ndarray], right: Sequence[np.ndarray]) -> np.ndarray:
        """Σ g conj(left_i) right_j over each shell's modes, as (ℓ, shell, i, j). Collective."""
        xp, order = self.mesh.xp, self._order
        first, second = (xp.stack([modes.ravel()[order] for modes in side]) for side in (left, right))
        first = first.conj()
        first *= self._copies
        spans = list(map(slice, self._ends[:-1], self._ends[1:]))

        def sums(variances: np.ndarray, spans: Sequence[slice]) -> np.ndarray:
            weighted = (first * row.ravel()[order] for row in variances)
            rows = [xp.stack([(each[:, span] @ second[:, span].T).real for span in spans]) for each in weighted]
            return np.broadcast_to(self.mesh.team.sum(xp.stack(rows)), (3, len(spans), len(left), len(right)))

        return np.concatenate([sums(self._within, spans), sums(self._beyond, [slice(None)])], axis=1)

    def power(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        """½ xᵀQx for every term, given the modes A_cᵀx."""
        return np.einsum("plcd,lscd->pls", self.kernels, self.products(channels, channels)) / 2


def _variances(
    mesh: Mesh, shells: Bins, axis: int | None, reference: Function, counted: SubVoxel | None
) -> tuple[np.ndarray, np.ndarray]:
    """g of the shells, and g of the power beyond them."""
    box, spectrum = mesh.box, counted.spectrum if counted else reference

    def legendre(row: int, k: Wavevector, image: Wavevector) -> np.ndarray:
        """In a survey, an alias has its mode's polynomial times that of their angle, on average over the sky."""
        mu2 = cosine_squared(image, k if axis is None else list(np.eye(3)[axis]))
        (constant, half), (_, quartic) = LEGENDRE[row]
        return np.asarray(constant + 2 * half * mu2 + quartic * mu2**2)

    if counted:
        windows = [
            voxel_window(box, spectrum),
            *(VoxelWindow(box, spectrum, partial(legendre, n), REACH) for n in (1, 2)),
        ]
    within = np.zeros((1 if axis is None else 3, *mesh.modes_shape), mesh.real)
    beyond = np.zeros((3, *mesh.modes_shape), mesh.real)
    for row, (k_y, k_x, k_z) in enumerate(mesh.wavevectors()):
        vector, k = [k_x, np.array(k_y), k_z], np.sqrt(k_x**2 + k_y**2 + k_z**2)
        inside, factor = shells.index(k) < len(shells), (k > 0) / box.voxel_volume
        k, own, images = np.maximum(k, box.k_fundamental), np.array([legendre(n, vector, vector) for n in range(3)]), 0
        if counted:
            squared, images = np.stack([window.row(k_y, k_x, k_z) for window in windows], axis=1)
            factor = factor * squared[0] * counted.edges(k)
        within[:, row] = factor * inside * reference(k) * own[: len(within)]
        beyond[:, row] = factor * (~inside * spectrum(k) * own + images)
    return within, beyond
