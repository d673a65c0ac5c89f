"""The reference back end against the tuned one: one constrained draw of the field on the paper's mock.

The back ends take turns. Memory is the peak of all arrays, from building the model to the end of the draw.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mock import gaussian_survey
from ares_hpc.mock.paper import COSMOLOGY
from ares_hpc.model.assembly import plain_operator, with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey
from ares_hpc.theory.spectra import eisenstein_hu
from bench.models import cpu_seconds, update_result

BACKENDS = ("cpu", "reference")
MODELS = {"isotropic": None, "redshift_space": RedshiftSpaceSettings()}


def field_draw(mesh: Mesh, survey: Survey, settings: RedshiftSpaceSettings | None) -> Callable[[], np.ndarray]:
    reference = eisenstein_hu(COSMOLOGY, wiggles=False)
    spectrum, operator = binned_spectrum(mesh.box, SpectrumSettings(), reference), plain_operator
    if settings:
        spectrum, operator = with_growth(spectrum, settings, 0.0, 0.5), partial(survey_operator, settings=settings)
    model = Model(mesh, survey, spectrum, reference, operator=operator)

    def draw() -> np.ndarray:
        wiener = model.wiener(np.zeros(spectrum.size), model.counts.start, model.preconditioners.first_tilt)
        white, mock = wiener.mock(Streams(1, 0, 0))
        wiener.constrain(white, wiener.modes(wiener.solve(wiener.forward.d - mock, 1e-6 * model.space.total)))
        return model.signal.density(wiener.coloured(white))

    return draw


def measure(cells: int, settings: RedshiftSpaceSettings | None) -> dict[str, Any]:
    box = Box.cube(cells, 1500.0)
    survey, draws, fields, peaks = gaussian_survey(box).survey, [], [], []
    field_draw(Mesh(box), survey, settings)()  # loads the compiled kernels
    for backend in BACKENDS:
        tracemalloc.start()
        draws.append(field_draw(Mesh(box, backend=backend), survey, settings))
        fields.append(draws[-1]())
        peaks.append(tracemalloc.get_traced_memory()[1] / box.size)
        tracemalloc.stop()
    seconds = np.median([[cpu_seconds(draw) for draw in draws] for _ in range(3)], axis=0)
    return {
        "cpu_seconds": dict(zip(BACKENDS, seconds, strict=True)),
        "peak_bytes_per_voxel": dict(zip(BACKENDS, peaks, strict=True)),
        "time_ratio": seconds[1] / seconds[0],
        "rms_difference_over_rms_field": float(np.std(fields[1] - fields[0]) / np.std(fields[0])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="*", default=[64])
    for cells in parser.parse_args().cells:
        for name, settings in MODELS.items():
            update_result("backends", f"{name}-{cells}", measure(cells, settings))


if __name__ == "__main__":
    main()
