"""A made-up extension, written as a user would write one.

An instrument drifts along z, which changes the mean counts and the bias, and it adds noise. Light also strays into each
voxel from the two points `REACH` away along z, in proportion to b − `OFFSETS` for each catalogue.
"""

import numpy as np

from ares_hpc.model.extensions import Extension, ExtraChannel
from ares_hpc.model.nuisance_block import Factors, NuisanceBlock, Slope
from ares_hpc.model.parameters import Parameter
from ares_hpc.model.stacked import Density

WIDTH, REACH, OFFSETS = 0.3, 110 / 6, (0.0, 1.2)
PRIOR = f"normal of width {WIDTH}"
DRIFT = Parameter("drift", "effect", ("counts", "clustering", "noise"), (PRIOR,) * 3, "Instrument drift", "d")
LEAK = Parameter("leak", "detector", ("camera",), (PRIOR,), "Stray light", r"\ell")


def height(box, voxels):
    """From −1 to 1 along z."""
    return (2 * (voxels % box.cells[2]) + 1) / box.cells[2] - 1


class Drift(NuisanceBlock):
    def __init__(self, box, survey):
        super().__init__(DRIFT, 0.0, WIDTH)
        self.box = box

    def factors(self, number, tracer, values):
        z = height(self.box, tracer.voxels)
        return Factors(np.exp(values[0] * z), np.exp(values[1] * z), np.exp(values[2]))

    def slopes(self, number, tracer, values):
        z = height(self.box, tracer.voxels)
        yield from (Slope(0, mean=z), Slope(1, bias=z), Slope(2, noise=1.0))


class StrayLight(Density):
    def __init__(self, counts):
        super().__init__(counts)
        mesh = counts.mesh
        self.filter = mesh.placed(2 * np.cos(REACH * mesh.box.wavenumbers(2)).astype(mesh.real))

    def contrasts(self, modes):
        return super().contrasts(modes * self.filter)

    def modes(self, weights):
        return super().modes(weights) * self.filter

    def shares(self, number):
        return 1.0, -OFFSETS[number]


INSTRUMENT = Extension([Drift], [ExtraChannel(StrayLight, LEAK, WIDTH)])
