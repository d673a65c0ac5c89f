"""The moves of a chain. Each leaves the posterior unchanged, and reads its tuning from the state."""

from dataclasses import dataclass, replace

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.hamiltonian import Path, Point
from ares_hpc.sampling.joint_move import JointMove, remaining_move
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.nuisance_move import NuisanceMove
from ares_hpc.sampling.spectrum_move import SpectrumMove
from ares_hpc.sampling.state import State
from ares_hpc.sampling.wiener import Power, Wiener

# The squared residual of a solve that enters an energy, at the default tolerance. The energy errs by under half of it.
ENERGY_TARGET = 0.01
# Other solves allow the tolerance per voxel, but for no more voxels than this. A larger survey has a narrower
# posterior, against which the same error per voxel would grow.
MOST_VOXELS = 500_000


@dataclass(frozen=True)
class FieldDraw:
    """A field drawn at a state's spectrum: its shell sums, and its planes if they were asked for."""

    sigma: np.ndarray
    field: np.ndarray | None


@dataclass(frozen=True)
class Collapse:
    """What the collapsed moves know at a state: x = C⁻¹d, the misfit D, and the powers of x and z."""

    solution: np.ndarray
    misfit: float
    data_power: Power
    auxiliary_power: Power


class Moves:
    """`slack` loosens every solve by that factor, which only warm-up's searches may do."""

    def __init__(self, model: Model, settings: SamplerSettings, slack: float = 1.0) -> None:
        self.model = model
        self._joint = not model.counts.fixed_gain and any(each.name == "f_nl" for each in model.parameters)
        self.poisson = settings.fluctuation == "poisson"
        self.field_target = (slack * settings.tolerance) ** 2 * min(model.space.total, MOST_VOXELS)
        tightening = min(1.0, settings.tolerance / SamplerSettings.tolerance)
        self.energy_target = min(self.field_target, ENERGY_TARGET * (slack * tightening) ** 2)
        self._latest: tuple[np.ndarray | None, Wiener] | None = None

    def wiener(self, state: State) -> Wiener:
        return self.model.wiener(state.theta, state.phi, state.tilt)

    def solved(self, state: State) -> State:
        """The state with x = C⁻¹d brought up to date."""
        wiener = self.wiener(state)
        return replace(state, solution=wiener.solve(wiener.forward.d, self.energy_target, state.solution))

    def draw_field(self, state: State, streams: Streams, keep: bool) -> FieldDraw:
        """The paper's constrained draw, in one solve."""
        wiener = self.wiener(state)
        noise = wiener.forward.reduce(self.model.counts.poisson_noise(streams)) if self.poisson else None
        white, mock = wiener.mock(streams, noise)
        wiener.constrain(white, wiener.modes(wiener.solve(wiener.forward.d - mock, self.field_target)))
        return self._finish(state, wiener, white, keep)

    def draw_power(self, state: State, sigma: np.ndarray, streams: Streams) -> State:
        """The paper's inverse-gamma draw of every bin, given a field's shell sums."""
        bins, spectrum = self.model.bins, self.model.spectrum
        power = self.model.prior.given(sigma, bins.n_modes).draw(streams.generator("power"))
        return replace(state, theta=np.clip(np.log(power / bins.reference), spectrum.low, spectrum.high))

    def collapse(self, state: State, streams: Streams, keep: bool) -> tuple[Collapse, FieldDraw]:
        """Draw z = C⁻¹d*. With the state's x it also gives an exact draw of the field, s* + S Aᵀ(x − z)."""
        wiener, solution = self._resumed(state), state.solution
        assert solution is not None
        white, mock = wiener.mock(streams)
        transforms, data_power = wiener.mesh.transforms, wiener.absorb(white, solution, 1.0)
        if state.one_move:  # The step that found x has counted them, and a resumed chain must count alike.
            wiener.mesh.transforms = transforms
        auxiliary_power = wiener.absorb(white, wiener.solve(mock, self.field_target), -1.0)
        collapse = Collapse(solution, wiener.misfit(solution, data_power), data_power, auxiliary_power)
        return collapse, self._finish(state, wiener, white, keep)

    def spectrum_move(self, state: State, collapse: Collapse) -> tuple[SpectrumMove, Point]:
        """The collapsed move from a state, and its starting point."""
        offset, level = 0.0, self.model.spectrum.level
        rises = level is not None and level.any() and not self.model.counts.fixed_gain
        if state.nuisance_tuning and state.spectrum_tuning and rises:
            # The best amplitude follows the biases and densities, and the surrogate follows it.
            row = state.nuisance_tuning.mass.matrix[-1]
            offset = -float(row[: len(state.phi)] @ (state.phi - state.spectrum_tuning.phi)) / row[-1]
        make = remaining_move if self._joint else SpectrumMove
        move = make(self.model, state, collapse.auxiliary_power, offset, self.energy_target)
        return move, move.point(
            move.position(state.theta, state.phi), collapse.misfit, collapse.data_power, collapse.solution
        )

    def move_spectrum(self, move: SpectrumMove, start: Point, streams: Streams) -> tuple[State, Path]:
        end, path = move.advance(start, streams.generator("spectrum path"))
        self._latest = (move.state.tilt, move.latest) if move.state.one_move and move.latest else None
        theta = move.state.theta if end is start else move.theta(end.position)
        return replace(move.state, theta=theta, phi=move.phi(end.position), solution=end.solution), path

    def nuisance_move(self, state: State, streams: Streams, held: bool = False) -> NuisanceMove:
        targets = self.field_target, self.energy_target
        move = JointMove if self._joint else NuisanceMove
        return move(self.model, state, streams.within("nuisance"), targets, held)

    def move_nuisance(self, state: State, streams: Streams) -> tuple[State, Path]:
        """Move φ and the overall amplitude.

        A bin that is pressed against its bound would veto most changes of the amplitude, so under a bounded prior
        every other move holds it.
        """
        assert state.nuisance_tuning is not None
        move = self.nuisance_move(state, streams, held=self.model.spectrum.bounded and state.step % 2 == 1)
        generator = streams.generator("nuisance path")
        path = move.propose(state.nuisance_tuning, generator)
        end = path.settle(move.start, generator, self.model.mesh.team)
        phi, amplitude = move.split(end.position)
        if not self.model.mesh.team.broadcast(self.model.spectrum.allows(move.theta(amplitude))):
            return replace(state, solution=move.start.solution), path
        return replace(state, theta=move.theta(amplitude), phi=phi, solution=end.solution), path

    def _resumed(self, state: State) -> Wiener:
        """The state's operator. If the last path ended there it is that path's, which gives the same bits sooner."""
        latest, self._latest = self._latest, None
        if latest and latest[0] is state.tilt:
            profile, phi = self.model.mesh.team.broadcast((self.model.spectrum.profile(state.theta), state.phi))
            if np.array_equal(latest[1].profile, profile) and np.array_equal(latest[1].forward.phi, phi):
                return latest[1]
        del latest
        return self.wiener(state)

    def _finish(self, state: State, wiener: Wiener, white: np.ndarray, keep: bool) -> FieldDraw:
        signal, spectrum = self.model.signal, self.model.spectrum
        sigma = spectrum.power(state.theta) * spectrum.binned(signal.shells.products(white, white)[:-1])
        return FieldDraw(sigma, signal.density(wiener.coloured(white)) if keep else None)
