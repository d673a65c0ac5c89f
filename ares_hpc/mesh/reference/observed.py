"""The transforms of the observed voxels, as FFTs of the survey's whole planes."""

from ares_hpc.mesh.backend import Array
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.slabs import SurveyTranspose


class PlainTransform:
    """`survey` has the planes that hold observed voxels, and `voxels` the flat indices of this rank's."""

    def __init__(self, mesh: Mesh, survey: range, voxels: Array) -> None:
        self._mesh, self._survey, mine = mesh, slice(survey.start, survey.stop), mesh.share(survey)
        self._shape = (len(mine), *mesh.box.cells[1:])
        self._places = mesh.xp.asarray(voxels - mine.start * mesh.box.plane_size)
        self._transpose = None
        if mesh.team.size > 1:
            self._transpose = SurveyTranspose(mesh.box, mesh.team, survey, mesh.complex, mesh.modes_shape[2])

    def to_modes(self, vector: Array, weight: Array) -> Array:
        mesh, xp = self._mesh, self._mesh.xp
        planes = xp.zeros(self._shape, mesh.real)
        planes.ravel()[self._places] = weight * vector
        planes = xp.fft.rfft2(planes, norm="ortho").swapaxes(0, 1)
        modes = xp.zeros(mesh.modes_shape, mesh.complex)
        if self._transpose:
            self._transpose.planes[...] = planes
            self._transpose.to_blocks()
            for span, block in self._transpose.blocks():
                modes[:, span] = block
        else:
            modes[:, self._survey] = planes
        del planes
        return xp.ascontiguousarray(xp.fft.fft(modes, axis=1, norm="ortho"))

    def from_modes(self, modes: Array, weight: Array) -> Array:
        xp = self._mesh.xp
        planes = xp.fft.ifft(modes, axis=1, norm="ortho")
        if self._transpose:
            for span, block in self._transpose.blocks():
                block[...] = planes[:, span]
            self._transpose.to_planes()
        planes = self._transpose.planes if self._transpose else planes[:, self._survey]
        return weight * xp.fft.irfft2(planes.swapaxes(0, 1), self._shape[1:], norm="ortho").ravel()[self._places]

    def convolve(self, vector: Array, weight: Array, factor: Array, out: Array) -> Array:
        modes = self.to_modes(vector, weight)
        modes *= factor
        out[:] = self.from_modes(modes, weight)
        return out
