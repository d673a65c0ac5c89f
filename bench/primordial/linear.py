"""Is f_NL biased? One Newton step from the truth, on the 20 clean mocks with f_NL = 50 and on 160 further ones.

    python -m bench.primordial.linear

It takes 2 minutes. The step is linear in the data's power, so its mean has none of the skew of a posterior, and shows
a wrong model alone. All mocks share one geometry.
"""

import numpy as np

from ares_hpc.mesh.random import Streams
from ares_hpc.model.primordial import F_NL_UNIT
from bench.common import write_result
from bench.primordial import fit, quasars
from bench.primordial.recovery import GROWTH_RATE, KEYS, PILOT_SEED, PROBES, SEEDS, with_error

F_NL, FURTHER = 50, range(1001, 1161)


def main() -> None:
    model = fit.build(quasars.config(quasars.galaxies(PILOT_SEED, F_NL), PILOT_SEED, **KEYS))
    box, (tracer,), truth = model.mesh.box, model.counts.survey.tracers, fit.at_truth(model, F_NL, GROWTH_RATE)

    def counted(seed: int) -> np.ndarray:
        found = quasars.galaxies(seed, F_NL)
        (ra, dec), r = np.radians([found["ra"], found["dec"]]), quasars.COSMOLOGY.distance(found["z"])
        position = np.column_stack([r * np.cos(dec) * np.cos(ra), r * np.cos(dec) * np.sin(ra), r * np.sin(dec)])
        index = np.ravel_multi_index(((position - box.corner) / box.spacing).astype(int).T, box.cells)
        return np.bincount(index, minlength=box.size)[tracer.voxels]

    def gradient() -> np.ndarray:
        model.forward(truth.phi + 0.1)  # The operator at the truth is then made anew, from the present counts.
        return fit.Scores(model, truth, Streams(0, 0, 0), fit.TARGETS, held=False).start.gradient[1:]

    (step, covariance), base, own = fit.score(model, truth, PROBES, 0), gradient(), counted(PILOT_SEED)
    of_randoms, figures = tracer.counts - own, {}
    for name, seeds in {"recovery_mocks": SEEDS[F_NL], "further_mocks": FURTHER}.items():
        steps = []
        for counts in map(counted, seeds):
            tracer.counts[:] = of_randoms + counts * own.sum() / counts.sum()
            steps.append(step[1:] - covariance @ (gradient() - base))
        log_bias, *_, f_nl = np.transpose(steps)
        figures[name] = {"count": len(seeds), "f_nl": with_error(F_NL + F_NL_UNIT * f_nl)}
        figures[name] |= {"scatter": F_NL_UNIT * f_nl.std(ddof=1), "log_bias_over_truth": with_error(log_bias)}
    write_result("primordial_linear", figures | {"fisher_error": F_NL_UNIT * covariance[-1, -1] ** 0.5})


if __name__ == "__main__":
    main()
