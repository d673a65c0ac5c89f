"""The posterior that the chains explore: a survey, a spectrum in bins, and the priors."""

from collections import Counter

import numpy as np

from ares_hpc.config import Config
from ares_hpc.config.sampling import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.team import Team
from ares_hpc.model.bins import Function, make_bins
from ares_hpc.model.likelihood import Data, Likelihood
from ares_hpc.model.nuisance import describe_nuisance
from ares_hpc.model.parameters import BIN_AXIS, Parameter
from ares_hpc.model.prior import SAFE_MODES, PriorShells, make_prior, name_bins
from ares_hpc.model.signal import Signal
from ares_hpc.sampling.wiener import Wiener
from ares_hpc.survey.data import Survey
from ares_hpc.survey.projected import ProjectedSurvey

_WEIGHT_STEPS = np.geomspace(1e-6, 1, 49)


class Model:
    """`survey` holds this rank's share of the survey's planes. `effort` counts solves and their iterations."""

    def __init__(
        self,
        mesh: Mesh,
        survey: Survey,
        settings: SpectrumSettings,
        reference: Function,
        scale_bias: Function | None = None,
        prior_shells: PriorShells | None = None,
    ) -> None:
        self.mesh = mesh
        self.bins = make_bins(mesh.box, settings, reference)
        self.prior = make_prior(settings, self.bins, prior_shells)
        self.likelihood = Likelihood(mesh, survey)
        self.observed = self.likelihood.observed
        self.signal = Signal(mesh, self.bins, reference, settings.shape == "flat", survey.voxel_window, scale_bias)
        self.effort: Counter[str] = Counter()
        self._latest = self.likelihood.start, self.likelihood.data(self.likelihood.start)
        self._weights, self._shares = self._weight_histogram(self._latest[1])

    @classmethod
    def of_survey(cls, config: Config, survey: ProjectedSurvey, team: Team, threads: int = 1) -> "Model":
        """The model of a config on its projected survey. Each rank of the team reads its own planes."""
        box = Box(config.box.cells, config.box.length, config.box.corner)
        mesh = Mesh(box, team, config.sampler.precision, threads)
        mine = survey.read(mesh.share(survey.planes))
        return cls(mesh, mine, config.spectrum, survey.reference, survey.scale_bias, survey.prior_shells)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What a draw holds: the power first, and its shell sums `sigma`, which are derived."""
        survey, count = self.likelihood.survey, len(self.bins)
        bins = tuple(map(str, range(count)))
        return (
            Parameter("power", BIN_AXIS, bins, ("see the bins",) * count, "Power spectrum", "P", "(Mpc/h)^3"),
            Parameter("sigma", BIN_AXIS, bins, ("",) * count, "Shell sums", r"\sigma", "(Mpc/h)^3"),
            *describe_nuisance(
                {tracer.name: tracer.sample_density for tracer in survey.tracers},
                {tracer.name: tracer.sample_bias for tracer in survey.tracers},
                {foreground.name: foreground.width for foreground in survey.foregrounds},
            ),
        )

    def data(self, phi: np.ndarray) -> Data:
        if not np.array_equal(phi, self._latest[0]):
            self._latest = phi, self.likelihood.data(phi)
        return self._latest[1]

    def wiener(self, theta: np.ndarray, phi: np.ndarray, tilt: np.ndarray) -> Wiener:
        return Wiener(self.signal, self.observed, self.data(phi), theta, tilt, self.effort)

    def wiener_mean(self, values: dict[str, np.ndarray]) -> np.ndarray:
        """This rank's planes of the field's mean, given one draw's `values`."""
        phi = self.likelihood.parameters(values)
        wiener = self.wiener(np.log(values["power"] / self.bins.reference), phi, np.zeros(2))
        modes = wiener.modes(wiener.solve(wiener.data.d, 1e-6 * self.observed.total))
        return self.signal.density(self.signal.scaled(modes, wiener.variance))

    def filter_moments(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each bin, the means over the box of f = wS / (1 + wS), f² and f³, as if w varied slowly."""
        ratio = np.outer(self.signal.mean_variance(theta)[:-1], self._weights)
        passed = ratio / (1 + ratio)
        return passed @ self._shares, passed**2 @ self._shares, passed**3 @ self._shares

    def effective_modes(self) -> np.ndarray:
        """How many noiseless modes would tell as much about each bin as the survey does, at the reference."""
        return self.bins.n_modes * self.filter_moments(np.zeros(len(self.bins)))[1]

    def describe(self) -> dict[str, np.ndarray]:
        """What an archive records about each bin."""
        return {
            **{name: getattr(self.bins, name) for name in ("k", "k_low", "k_high", "n_modes", "reference")},
            **{f"prior_{name}": getattr(self.prior, name) for name in ("exponent", "sigma", "low", "high")},
            "effective_modes": self.effective_modes(),
            "aliasing": self.signal.aliasing,
        }

    def warnings(self) -> list[str]:
        if self.prior.bounded or np.all(self.prior.sigma > 0):
            return []
        at_risk = self.effective_modes() < SAFE_MODES
        cure = 'Set spectrum.prior_range, or use prior = "inverse_gamma".'
        which = f"At risk: {name_bins(self.bins, at_risk)}." if at_risk.any() else "The data hold every bin well."
        if self.prior.exponent.min() >= 1:
            return [
                "without bounds this prior makes the posterior improper: a bin that the data cannot tell from zero "
                f"sinks for ever, and one of one or two modes can leap beyond the solver's reach. {which} {cure}"
            ]
        return (
            [f"without bounds this prior lets poorly measured bins run high. {which} {cure}"] if at_risk.any() else []
        )

    def _weight_histogram(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """Levels of w, and the share of the box at each."""
        weight = np.square(data.a, dtype=float)
        level = np.searchsorted(_WEIGHT_STEPS * data.peak_weight, weight)
        size = len(_WEIGHT_STEPS) + 1
        voxels, total = self.mesh.team.sum([np.bincount(level, None, size), np.bincount(level, weight, size)])
        return total / np.maximum(voxels, 1), voxels / self.mesh.box.size
