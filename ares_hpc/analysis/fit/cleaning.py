"""A run's marginalisation on the coarse grid, which the data and their replicas must share."""

import numpy as np

from ares_hpc.analysis.fit.coarse import CoarseTracer
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.counts import Counts
from ares_hpc.survey.data import Survey


class Cleaning:
    def __init__(self, box: Box, tracer: CoarseTracer) -> None:
        counts = Counts(
            Mesh(box, precision="double", backend="reference"), Survey((tracer.whole,), range(box.cells[0]))
        )
        self._tracer, (self._templates,) = tracer, counts.templates

    def __call__(self, counts: np.ndarray, replica: int | None) -> np.ndarray:
        """The counts without what is marginalised. A replica first gets the contamination that the prior expects."""
        if not self._templates:
            return counts
        mean, noise, maps = self._tracer.mean, np.sqrt(self._tracer.model.variance), self._tracer.whole.maps
        residual = (counts - mean) / noise
        if maps and maps.width and replica is not None:
            drawn = np.random.default_rng(replica).normal(0, maps.width * maps.strength.ravel())
            self._templates.kinds[0].subtract(drawn, residual)
        return mean + noise * self._templates.remove(residual)
