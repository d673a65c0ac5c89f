"""One step of a chain: a state goes in, and a new state and a draw come out."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import to_host
from ares_hpc.sampling.adaptation import adapt_nuisance, adapt_spectrum
from ares_hpc.sampling.curvature import Deal, in_turn
from ares_hpc.sampling.guesses import Guesses
from ares_hpc.sampling.hamiltonian import Path
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.moves import FieldDraw, Moves
from ares_hpc.sampling.state import Arrays, Draw, State, Tuning, flatten, restored
from ares_hpc.sampling.warmup import Warmup

PATH_STATS = ("acceptance_rate", "energy_error", "diverging")


class Sampler:
    """Steps are collective over the mesh's team, and depend on nothing but the state that they are given.

    A run needs only `start`, `step`, `save` and `restore`, and the attributes that say what those exchange: the
    `parameters` and `stat_names` of a draw, the `mesh` of its field, and this rank's `share` of a saved vector.
    Chains that share their warm-up all stop at the `pooling_steps`, to `pool` their states and `adopt` the result.
    `earlier` is what `tuning_of` gave in an earlier run, with its `k` and mean `power`.
    """

    def __init__(self, model: Model, settings: SamplerSettings, earlier: Arrays | None = None) -> None:
        self.model, self.settings = model, settings
        if settings.method == "gibbs" and not model.spectrum.free:
            raise InputError(
                'sampler.method = "gibbs" draws only free bins, without redshift space: use method = "collapsed"'
            )
        self.mesh, self.parameters = model.mesh, model.parameters
        self.share = range(model.space.start, model.space.stop)
        self.moves = Moves(model, settings)
        self.warmup = Warmup(self.moves, settings, earlier)
        self.schedule = self.warmup.schedule
        self.pooling_steps = tuple(self.schedule.updates) if settings.shared else ()
        self._guesses: Guesses | None = None
        self.stat_names: tuple[str, ...] = ("ffts", "seconds", "solves", "iterations")
        if self.warmup.collapsed:
            self.stat_names += PATH_STATS
        if self.warmup.nuisance and not (self.warmup.collapsed and model.density):
            self.stat_names += tuple(f"nuisance_{name}" for name in PATH_STATS)

    def start(self, chain: int) -> State:
        generator, start = (
            Streams(self.settings.seed, self.settings.superchain(chain), 0).generator("start"),
            self.settings.start,
        )
        theta = self.mesh.team.broadcast(self.model.spectrum.start(None if start == "dispersed" else start, generator))
        return self.warmup.start(theta, chain)

    def step(self, state: State) -> tuple[State, Draw]:
        """May raise `Interrupted` or `Unconverged`. Either leaves `state` as it was."""
        model, streams = self.model, Streams(self.settings.seed, state.chain, state.step)
        guesses = self._guesses_for(state)
        began, transforms, effort = time.perf_counter(), model.mesh.transforms, model.effort.copy()
        stats = dict.fromkeys(self.stat_names, 0.0)

        if state.step < len(self.schedule.search):
            drawn_at = state
            state, field = self.warmup.search(state, streams, self.schedule.search[state.step])
        else:
            state = self.warmup.prepare(state, streams)
            if self.warmup.nuisance and not state.carries_phi:
                state = self._nuisance(state, streams, stats)
            if self.warmup.collapsed:
                drawn_at = state
                state, field = self._collapsed(state, streams, stats, guesses)
            else:
                field = self.moves.draw_field(state, streams, keep=self._keeps(state))
                drawn_at = state = self.moves.draw_power(state, field.sigma, streams)
            if state.step in self.schedule.adapting:
                state = self.warmup.counted(state)

        # Ranks on unlike processors may round differently. Rank 0's numbers keep them from drifting apart.
        theta, phi = model.mesh.team.broadcast((state.theta, state.phi))
        stats.update({name: float(model.effort[name] - effort[name]) for name in ("solves", "iterations")})
        stats.update(ffts=float(model.mesh.transforms - transforms), seconds=time.perf_counter() - began)
        values = {**model.spectrum.values(drawn_at.theta), "sigma": field.sigma, **model.counts.values(drawn_at.phi)}
        draw = Draw(values, stats, field.field)
        return replace(state, step=state.step + 1, theta=theta, phi=phi), draw

    def save(self, state: State) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The arrays that all ranks share, and those over this rank's observed voxels. All are on the host."""
        shared = flatten(replace(state, solution=to_host(state.solution)))
        del shared["chain"], shared["step"]
        return shared, {"solution": shared.pop("solution")} if "solution" in shared else {}

    def restore(self, chain: int, step: int, shared: dict[str, np.ndarray], observed: dict[str, np.ndarray]) -> State:
        vectors = {name: vector.astype(self.model.mesh.real, copy=False) for name, vector in observed.items()}
        state = restored(State, {**shared, **vectors, "chain": np.array(chain), "step": np.array(step)})
        return replace(state, solution=self.mesh.placed(state.solution))

    def pool(self, step: int, reports: Sequence[Arrays], deal: Deal = in_turn) -> dict[str, np.ndarray]:
        """One tuning from the shared arrays that all chains saved at a pooling step. Every group of ranks calls it."""
        states = [self.restore(0, step, dict(report), {}) for report in reports]
        streams = Streams(self.settings.seed, 0, step, "pooling/")
        return self.mesh.team.broadcast(flatten(self.warmup.update(states, streams, deal)))

    def adopt(self, state: State, agreed: Arrays) -> State:
        return self.warmup.adopt(state, restored(Tuning, agreed))

    def tuning_of(self, state: State) -> dict[str, np.ndarray]:
        """What a later run can start from."""
        return flatten(state.tuning) | {"theta": state.theta, "phi": state.phi}

    def _keeps(self, state: State) -> bool:
        return state.step >= self.settings.warmup

    def _guesses_for(self, state: State) -> Guesses | None:
        """One set serves all chains that share a tuning. Each launch makes it anew, so no step counts its work."""
        if not (self.settings.shared and self._keeps(state) and Guesses.pay(self.model, state)):
            return None
        if not (self._guesses and self._guesses.suit(state)):
            self._guesses = Guesses(self.model, state, self.moves.energy_target)
        return self._guesses

    def _nuisance(self, state: State, streams: Streams, stats: dict[str, float]) -> State:
        state, path = self.moves.move_nuisance(state, streams)
        stats.update(_path_stats(path, "nuisance_"))
        return adapt_nuisance(state, path) if state.step in self.schedule.adapting else state

    def _collapsed(
        self, state: State, streams: Streams, stats: dict[str, float], guesses: Guesses | None
    ) -> tuple[State, FieldDraw]:
        collapse, field = self.moves.collapse(state, streams, keep=self._keeps(state))
        move, start = self.moves.spectrum_move(state, collapse)
        move.guesses = guesses
        state, path = self.moves.move_spectrum(move, start, streams)
        stats.update(_path_stats(path))
        return adapt_spectrum(state, move, start, path) if state.step in self.schedule.adapting else state, field


def _path_stats(path: Path, prefix: str = "") -> dict[str, float]:
    values = path.acceptance, path.energy_error, float(path.end is None and not path.blocked)
    return {prefix + name: value for name, value in zip(PATH_STATS, values, strict=True)}
