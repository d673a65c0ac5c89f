"""Local primordial non-Gaussianity, as channels of the forward operator and a block of θ.

It adds (b − p) g(k) s to a tracer's contrast, and nothing to the velocities. Here

    g(k) = f_NL 2 δ_c · 3 Ω_m H0² / (2 c² k² T(k) D(z)),

with T → 1 at low k, and D = 1 / (1 + z) in matter domination. On the light cone the field's growth cancels that of D.
A channel's gain is g at each bin's mean k, and its filter is the run of g within the bin, so bins may be wide.

Real tracers also add a constant to the spectrum, the sn0 of other analyses, which would pass for a higher bias.
It is given to the field, and g is lowered so that the term linear in f_NL stays as it was.
"""

from collections.abc import Sequence

import numpy as np

from ares_hpc.config import Config
from ares_hpc.mesh.window import Wavevector
from ares_hpc.model.aliases import alias_mean
from ares_hpc.model.bins import Bins
from ares_hpc.model.block import Block
from ares_hpc.model.counts import Counts
from ares_hpc.model.departure import Departure
from ares_hpc.model.nuisance_block import PerVoxel
from ares_hpc.model.parameters import BIN_AXIS, SCALES_AXIS, TRACER_AXIS, Parameter
from ares_hpc.model.radial import distances
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.stacked import Density
from ares_hpc.survey.epoch import PIVOT
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT, Cosmology
from ares_hpc.theory.light_cone import LightCone
from ares_hpc.theory.spectra import Spectrum
from ares_hpc.theory.transfer_functions import with_wiggles

COLLAPSE_THRESHOLD = 1.686
MATTER_ERA = 10.0
"""The redshift at which D is 1 / (1 + z)."""
F_NL_UNIT = 100.0
"""θ is f_NL in this unit. Dispersed chains start within a tenth of it from 0."""
STOCHASTIC_WIDTH, STOCHASTIC_K = 0.4, 0.002
"""The prior on the constant, over the linear power at the pivot. It fades below this k, where it would outgrow that."""


class Primordial:
    """The term of a config, in these bins. `linear` is the matter's spectrum, whose shape gives T.

    The first channel has each tracer's central p. Each tracer whose p is `uncertain` has one more, for the remainder.
    If the tracers are `stochastic`, one prior width of the constant raises each bin's ln P by `constant`.
    """

    def __init__(self, config: Config, bins: Bins, linear: Spectrum, redshift: float) -> None:
        assert config.primordial
        self.config, self.f_nl, self.bins, self._redshift = config, config.primordial.f_nl, bins, redshift
        self.uncertain = [number for number, each in enumerate(config.catalogs) if each.png_response_width]
        self.gains = dict.fromkeys(["png_gain", *(f"png_gain_{number + 1}" for number in self.uncertain)], 0.0)
        self.stochastic = any(each.file and each.sample_noise is not False for each in config.catalogs)
        share = STOCHASTIC_WIDTH * linear(PIVOT) / bins.reference / (1 + (STOCHASTIC_K / bins.k) ** 2)
        self.constant = share * (bins.k < config.primordial.k_max) * self.stochastic
        self._cosmology, own = Cosmology(config.cosmology), config.cosmology
        k = np.geomspace(max(linear.k[0], 1e-4), 1e2, 2001)
        transfer = np.sqrt(linear(k) / k**own.n_s)
        transfer *= with_wiggles(k[:1], own) / transfer[0]
        growth = self._cosmology.growth(redshift) / self._cosmology.growth(MATTER_ERA) / (1 + MATTER_ERA)
        poisson = 1.5 * own.omega_m * (100 / SPEED_OF_LIGHT / k) ** 2
        self.unit_gain = Spectrum(k, 2 * COLLAPSE_THRESHOLD * poisson / (transfer * growth))

    def extend(self, spectrum: SpectrumModel) -> SpectrumModel:
        return spectrum.extended(Amplitude(self, spectrum), self.gains)

    def channels(self, counts: Counts) -> list["Potential"]:
        mesh, tracers, settings = counts.mesh, counts.survey.tracers, self.config.redshift_space

        def gain(k: Wavevector) -> np.ndarray:
            return self.unit_gain(np.maximum(np.sqrt(sum(each**2 for each in k)), mesh.box.k_fundamental))

        sub_voxel, by_bin = counts.survey.sub_voxel, self.unit_gain(self.bins.k)
        run = np.empty(mesh.modes_shape, mesh.real)
        if sub_voxel:  # Each alias has the g of its own wavenumber.
            run = alias_mean(mesh, sub_voxel.spectrum, lambda _, k: gain(k))
        for row, (k_y, k_x, k_z) in zip(run, mesh.wavevectors(), strict=True):
            index = self.bins.index(np.sqrt(k_x**2 + k_y**2 + k_z**2))
            row[:] = (row if sub_voxel else gain([k_x, np.array(k_y), k_z])) / by_bin.take(index, mode="clip")
        run = mesh.placed(run)
        evolution: list[PerVoxel] = [1.0] * len(tracers)
        if settings and settings.bias_evolution == "inverse_growth":
            growth = LightCone(self._cosmology, self._redshift).growth
            evolution = [mesh.placed(1 / growth(distances(mesh.box, t.voxels)).astype(mesh.real)) for t in tracers]
        central = [(factor, -each.png_response) for factor, each in zip(evolution, self.config.catalogs, strict=True)]
        others = ([(0.0, -float(number == own)) for number in range(len(tracers))] for own in self.uncertain)
        return [Potential(counts, run, central), *(Potential(counts, run, shares) for shares in others)]


class Potential(Density):
    """The field through a filter, of which each tracer takes its `shares`."""

    def __init__(self, counts: Counts, run: np.ndarray, shares: Sequence[tuple[PerVoxel, PerVoxel]]) -> None:
        super().__init__(counts)
        self._backend, self._filter, self._shares = counts.mesh.backend, run, shares

    def on_voxels(self, modes: np.ndarray) -> np.ndarray:
        return super().on_voxels(self._backend.product(modes, self._filter))

    def from_voxels(self, vector: np.ndarray) -> np.ndarray:
        return self._backend.multiply(super().from_voxels(vector), self._filter)

    def shares(self, number: int) -> tuple[PerVoxel, PerVoxel]:
        return self._shares[number]


class Amplitude(Block):
    """θ is f_NL, if it is sampled, under a flat prior. Each uncertain p and any constant follow, in prior widths.

    `rows` are those of the profile that it fills, and `shells` those to which it adds the constant.
    """

    joint = True

    def __init__(self, term: Primordial, spectrum: SpectrumModel) -> None:
        self._term, self._sampled, catalogs = term, int(term.f_nl == "sample"), term.config.catalogs
        self._widths = np.array([catalogs[number].png_response_width for number in term.uncertain], float)
        self.size, self.universal = self._sampled + len(self._widths) + term.stochastic, not term.stochastic
        self.level, self._precision = np.zeros(self.size), 1.0 * (np.arange(self.size) >= self._sampled)
        self.rows = slice(spectrum.shape[0], spectrum.shape[0] + len(term.gains))
        self._by_bin, self._bin_of = term.unit_gain(term.bins.k), spectrum.bin_of
        self._constant = term.constant[self._bin_of]
        self.shells = self._constant > 0
        bins, names = tuple(map(str, range(len(term.bins)))), tuple(each.name for each in catalogs)
        words = "normal of mean {0.png_response:g} and width {0.png_response_width:g}"
        priors = tuple(words.format(each) if each.png_response_width else "" for each in catalogs)
        scales, label = (SCALES_AXIS, ("large scales",)), "Primordial non-Gaussianity"
        prior = f"normal of mean 0 and width {STOCHASTIC_WIDTH:g}" * term.stochastic
        self.parameters = (
            Parameter("f_nl", *scales, ("flat" * self._sampled,), label, r"f_\mathrm{NL}"),
            Parameter("png_response", TRACER_AXIS, names, priors, "Response to the primordial potential", "p"),
            Parameter("stochastic_power", *scales, (prior,), f"Stochastic power over P({PIVOT:g} h/Mpc)", "s_0"),
            *(Parameter(name, BIN_AXIS, bins, ("",) * len(bins), "Gain of the potential", "g") for name in term.gains),
        )

    def start(self, factor: float | None, generator: np.random.Generator) -> np.ndarray:
        return generator.uniform(-0.1, 0.1, self.size) * (factor is None)

    def add_profile(self, theta: np.ndarray, profile: np.ndarray) -> None:
        f_nl, factors, constant = self._natural(theta)
        profile[0] += constant * self._constant
        profile[self.rows] += np.outer(f_nl * factors, self._gain(constant)[self._bin_of])

    def add_universal(self, theta: np.ndarray, profile: np.ndarray) -> None:
        """The matter's spectrum has none of it."""

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        f_nl, factors, constant = self._natural(theta)
        by_gain = force[..., self.rows, :] * self._gain(constant)[self._bin_of]
        by_row, by_constant = by_gain.sum(axis=-1), (force[..., 0, :] - f_nl * factors @ by_gain) @ self._constant
        parts = [by_row @ (F_NL_UNIT * factors[:, None])] * self._sampled + [f_nl * self._widths * by_row[..., 1:]]
        return np.concatenate(parts + [by_constant[..., None]] * self._term.stochastic, axis=-1)

    def potential(self, theta: np.ndarray) -> float:
        return float(self._precision @ theta**2) / 2

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return self._precision * theta

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        return self._precision + 1e-8

    def values(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        f_nl, factors, constant = self._natural(theta)
        response = np.array([each.png_response for each in self._term.config.catalogs])
        response[self._term.uncertain] += factors[1:]
        gains = dict(zip(self._term.gains, np.outer(f_nl * factors, self._gain(constant)), strict=True))
        stochastic = np.array([STOCHASTIC_WIDTH * constant])
        return {"f_nl": np.array([f_nl]), "png_response": response, "stochastic_power": stochastic, **gains}

    def _gain(self, constant: float) -> np.ndarray:
        """Each bin's g for f_NL = 1."""
        return self._by_bin * np.exp(-constant * self._term.constant)

    def _natural(self, theta: np.ndarray) -> tuple[float, np.ndarray, float]:
        """f_NL, its factor in each channel, and the constant in prior widths."""
        f_nl = F_NL_UNIT * theta[0] if self._term.f_nl == "sample" else self._term.f_nl
        responses, constant = np.split(theta[self._sampled :], [len(self._widths)])
        return f_nl, np.append(1.0, self._widths * responses), constant.sum()


class Given(Departure):
    """The block of a spectrum that has the reference's power in every bin, and so no parameter."""

    universal = True

    def __init__(self) -> None:
        super().__init__(np.zeros((1, 0)))

    def pull_back(self, theta: np.ndarray, force: np.ndarray) -> np.ndarray:
        return force[..., 0, :0]
