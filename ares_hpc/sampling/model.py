"""The posterior that the chains explore: a survey's counts, a forward operator, and a model of the spectrum."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.model.assembly import assemble, plain_operator
from ares_hpc.model.bins import Function
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.counts import Counts
from ares_hpc.model.extensions import chosen_extension
from ares_hpc.model.forward import Forward
from ares_hpc.model.nuisance import BlockMaker
from ares_hpc.model.prior import SAFE_MODES, name_bins
from ares_hpc.model.signal import Signal
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.sampling.density import LoneDensity
from ares_hpc.sampling.preconditioners import Preconditioners
from ares_hpc.sampling.wiener import Wiener
from ares_hpc.survey.data import Survey
from ares_hpc.survey.projected import ProjectedSurvey

_WEIGHT_STEPS = np.geomspace(1e-6, 1, 49)


class Model:
    """`survey` holds this rank's share of the survey's planes. `effort` counts solves and their iterations.

    Settings in place of a `spectrum` stand for their own bins and prior. `operator` makes the forward operator,
    and `nuisance` any blocks of φ beyond the survey's own.
    """

    def __init__(
        self,
        mesh: Mesh,
        survey: Survey,
        spectrum: SpectrumModel | SpectrumSettings,
        reference: Function,
        scale_bias: Function | None = None,
        operator: Callable[[Counts], Forward] = plain_operator,
        nuisance: Sequence[BlockMaker] = (),
    ) -> None:
        if isinstance(spectrum, SpectrumSettings):
            spectrum = binned_spectrum(mesh.box, spectrum, reference)
        self.mesh, self.spectrum, self.bins, self.prior = mesh, spectrum, spectrum.bins, spectrum.prior
        self.counts = Counts(mesh, survey, nuisance)
        self.parameters = (*spectrum.parameters, *self.counts.parameters)
        self.signal = Signal(
            mesh, spectrum.shells, reference, spectrum.flat, survey.voxel_window, scale_bias, survey.sub_voxel
        )
        self.effort: Counter[str] = Counter()
        self._latest = operator(self.counts).at(self.counts.start)
        self.observed, self.space, self.responses = self.counts.observed, self._latest.space, self._latest.responses
        self.density = LoneDensity(self._latest) if self.counts.fixed_gain else None
        self.preconditioners = Preconditioners(self.signal, self.observed)
        self._outside = np.array([0.0, *spectrum.gains.values()])
        self._weights, self._shares = self._weight_histogram(self._latest)
        self._recipe = survey, spectrum, reference, scale_bias, operator, nuisance

    @classmethod
    def of_survey(cls, config: Config, survey: ProjectedSurvey, team: Team, threads: int = 1) -> "Model":
        """The model of a config on its projected survey. Each rank of the team reads its own planes."""
        box = Box.of(config.box)
        mesh = Mesh(box, team, config.sampler.precision, threads, config.sampler.backend)
        spectrum, operator = assemble(config, box, survey)
        own, nuisance = survey.read(mesh.share(survey.planes)), chosen_extension(config).nuisance
        return cls(mesh, own, spectrum, survey.reference, survey.scale_bias, operator, nuisance)

    def with_survey(self, survey: Survey) -> "Model":
        return Model(self.mesh, survey, *self._recipe[1:])

    def forward(self, phi: np.ndarray) -> Forward:
        """The operator at the first rank's φ."""
        phi = self.mesh.team.broadcast(phi)
        if not np.array_equal(phi, self._latest.phi):
            self._latest = self.density.forward(phi) if self.density else self._latest.at(phi)
        return self._latest

    def wiener(self, theta: np.ndarray, phi: np.ndarray, tilt: np.ndarray | None) -> Wiener:
        """C at the first rank's parameters. Other ranks' may differ by rounding."""
        profile, tilt = self.mesh.team.broadcast((self.spectrum.profile(theta), tilt))
        return self.wiener_at(profile, phi, tilt)

    def wiener_mean(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """This rank's planes of the field's mean, given one draw's `values`."""
        wiener = self.wiener_at(
            self.spectrum.recorded(values), self.counts.phi(values), self.preconditioners.first_tilt
        )
        modes = wiener.modes(wiener.solve(wiener.forward.d, 1e-6 * self.space.total))
        return self.signal.density(self.mesh.backend.multiply(modes, wiener.variance))

    def filter_moments(self, monopole: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each shell, the means over the box of f = wS / (1 + wS), f² and f³, as if w varied slowly."""
        ratio = np.outer(self.signal.mean_variance(monopole)[:-1], self._weights)
        passed = ratio / (1 + ratio)
        return passed @ self._shares, passed**2 @ self._shares, passed**3 @ self._shares

    def effective_modes(self) -> np.ndarray:
        """How many noiseless modes would tell as much about each bin as the survey does, at the reference."""
        shells = self.spectrum.shells
        return self.spectrum.binned(shells.n_modes * self.filter_moments(np.zeros(len(shells)))[1])

    def describe(self) -> dict[str, np.ndarray]:
        """What an archive records about each bin."""
        return {
            **{name: getattr(self.bins, name) for name in ("k", "k_low", "k_high", "n_modes", "reference")},
            **{f"prior_{name}": getattr(self.prior, name) for name in ("exponent", "sigma", "low", "high")},
            "effective_modes": self.effective_modes(),
            "aliasing": self.spectrum.binned(self.spectrum.shells.n_modes * self.signal.aliasing) / self.bins.n_modes,
        }

    def warnings(self) -> list[str]:
        pulled = self.prior.free & ((self.prior.exponent != 1) | (self.prior.sigma > 0))
        shared = (
            'with variance = "measured", the priors of all independent bins together pull on the level of the '
            'spectrum. Unless they are real knowledge, use prior = "smooth" or "jeffreys".'
        )
        return [shared] * bool(self.spectrum.departs and pulled.any()) + self._unbounded_warnings()

    def _unbounded_warnings(self) -> list[str]:
        if self.prior.bounded or not np.any(self.prior.sigma == 0):
            return []
        at_risk = (self.effective_modes() < SAFE_MODES) & self.prior.free
        cure = 'Set spectrum.prior_range, or use prior = "inverse_gamma".'
        which = f"At risk: {name_bins(self.bins, at_risk)}." if at_risk.any() else "The data hold every bin well."
        if np.nanmin(self.prior.exponent) >= 1:
            return [
                "without bounds this prior makes the posterior improper: a bin that the data cannot tell from zero "
                f"sinks for ever, and one of one or two modes can leap beyond the solver's reach. {which} {cure}"
            ]
        return (
            [f"without bounds this prior lets poorly measured bins run high. {which} {cure}"] if at_risk.any() else []
        )

    def wiener_at(self, profile: np.ndarray, phi: np.ndarray, tilt: np.ndarray | None) -> Wiener:
        """C for any profile, which must be the same on all ranks."""
        preconditioner = partial(self.preconditioners.make, tilt=tilt, gains=list(profile[1:]))
        in_double = None if self.mesh.real == np.float64 else lambda: self._double.wiener_at(profile, phi, tilt)
        return Wiener(self.signal, self.forward(phi), profile, self._outside, preconditioner, self.effort, in_double)

    @cached_property
    def _double(self) -> "Model":
        """This model in double precision. It takes memory only once a solve has needed it."""
        model = Model(self.mesh.in_double(), *self._recipe)
        model.effort = self.effort
        return model

    def _weight_histogram(self, forward: Forward) -> tuple[np.ndarray, np.ndarray]:
        """Levels of w, and the share of the box at each."""
        weight = np.square(forward.a, dtype=float)
        level = np.searchsorted(self.mesh.placed(_WEIGHT_STEPS * forward.peak_weight), weight).astype(np.int32)
        size, sums = len(_WEIGHT_STEPS) + 1, self.mesh.backend.sums
        voxels, total = self.mesh.team.sum([sums(level, np.ones_like(weight), size), sums(level, weight, size)])
        return total / np.maximum(voxels, 1), voxels / self.mesh.box.size
