"""The small survey under any model of the spectrum, and a user's theory for it."""

from support import small

from ares_hpc.mesh.mesh import Mesh
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey

POWER_LAW = "def power(k, amplitude, tilt=0.0, level=4000):\n    return level * amplitude * (k / 0.1) ** (tilt - 1.2)\n"


def small_model(spectrum, mesh=None):
    mesh, planes = mesh or Mesh(small.BOX), range(2, 7)
    survey = Survey((small.tracer(*small.cubes(), small.MEAN_COUNT, mesh.share(planes)),), planes)
    return Model(mesh, survey, spectrum, small.reference)
