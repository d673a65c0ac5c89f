"""One Wiener solve against NIFTy's `WienerFilterCurvature` (pip install nifty), to the same true error, on one core.

The error is that of the Wiener mean in the norm of the posterior precision, rms per observed voxel, against a far
tighter solve in double precision. Ours stops by its own rule, and its time includes the operator's set-up and the
transforms to the field. NIFTy is then given the fewest iterations that reach the error ours reached, found beforehand.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import nifty.cl as ift
import numpy as np
from ducc0 import fft

from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.mesh.random import Streams
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.moves import MOST_VOXELS
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.search import tune_preconditioner
from bench.models import cpu_seconds, paper_model, twompp_model, update_result

CASES: dict[str, Callable[..., Model]] = {
    "paper-64": partial(paper_model, 64),
    "paper-128": partial(paper_model, 128),
    "paper-256": partial(paper_model, 256),
    "2mpp-128": partial(twompp_model, 128),
}


class Problem:
    """The model at its reference spectrum, as whole cubes. NIFTy's unknown is the field's Hartley transform."""

    def __init__(self, model: Model) -> None:
        box, data = model.mesh.box, model.forward(model.counts.start)
        self.observed = model.observed.total
        a, d = np.zeros((2, *box.cells))
        voxels = model.counts.survey.tracers[0].voxels
        a.flat[voxels], d.flat[voxels] = data.a, data.d
        half = model.signal.shape.transpose(1, 0, 2).astype(float)
        variance = np.concatenate([half, half[:, :, (box.cells[2] - 1) // 2 : 0 : -1]], axis=2)
        variance[0, 0, 0] = 1e-12 * variance.max()
        self.a, self.variance = a, variance

        space = ift.RGSpace(box.cells, distances=box.size ** (-1 / 6))  # this makes the transform unitary
        self.transform = ift.HartleyOperator(space.get_default_codomain(), space)
        self.response = ift.makeOp(ift.makeField(space, a)) @ self.transform
        self.signal = ift.makeOp(ift.makeField(self.transform.domain, variance))
        self.source = self.response.adjoint_times(ift.makeField(space, d))

    def solve(self, controller: Any) -> Any:
        noise = ift.ScalingOperator(self.response.target, 1.0)
        curvature = ift.WienerFilterCurvature(self.response, noise, self.signal, iteration_controller=controller)
        return self.transform(curvature.inverse_times(self.source))

    def error(self, field: np.ndarray, exact: np.ndarray) -> float:
        difference = field - exact
        modes = fft.genuine_hartley(difference - difference.mean(), inorm=1)
        return float(np.sqrt((np.sum((self.a * difference) ** 2) + np.sum(modes**2 / self.variance)) / self.observed))


class UntilAccurate(ift.IterationController):
    """Counts the iterations until the true error is small enough."""

    def __init__(self, accurate: Callable[[Any], bool]) -> None:
        super().__init__()
        self.accurate, self.iterations = accurate, 0

    def start(self, energy: Any) -> int:
        return self.CONTINUE

    def check(self, energy: Any) -> int:
        self.iterations += 1
        return self.CONVERGED if self.accurate(energy.position) else self.CONTINUE


def wiener_mean(model: Model, tilt: np.ndarray, tolerance: float) -> np.ndarray:
    wiener = model.wiener(np.zeros(len(model.bins)), model.counts.start, tilt)
    modes = wiener.modes(wiener.solve(wiener.forward.d, tolerance**2 * min(model.observed.total, MOST_VOXELS)))
    return model.signal.density(model.mesh.backend.multiply(modes, wiener.variance))


def measure(build: Callable[..., Model]) -> dict[str, Any]:
    model = build()
    sampler = Sampler(model, SamplerSettings(method="gibbs", start=1.0))
    tilt = tune_preconditioner(sampler.warmup.rough, sampler.start(0), Streams(1, 0, 0)).tilt
    exact, problem = wiener_mean(build(precision="double"), tilt, 1e-6), Problem(model)

    before = model.mesh.transforms
    our_error = problem.error(wiener_mean(model, tilt, sampler.settings.tolerance), exact)
    ffts = model.mesh.transforms - before
    ours = min(cpu_seconds(lambda: wiener_mean(model, tilt, sampler.settings.tolerance)) for _ in range(3))

    counter = UntilAccurate(lambda modes: problem.error(problem.transform(modes).asnumpy(), exact) <= our_error)
    their_error = problem.error(problem.solve(counter).asnumpy(), exact)
    theirs = cpu_seconds(lambda: problem.solve(ift.GradientNormController(iteration_limit=counter.iterations)))
    return {
        "ours": {"seconds": ours, "error": our_error, "ffts": ffts},
        "nifty": {"seconds": theirs, "error": their_error, "iterations": counter.iterations},
        "speed_up": theirs / ours,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    for name in parser.parse_args().cases or CASES:
        update_result("against_nifty", name, measure(CASES[name]))


if __name__ == "__main__":
    main()
