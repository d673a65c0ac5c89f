"""The redshift at which a run's results hold, and the spectrum and the biases that refer to it."""

import h5py
import numpy as np

from ares_hpc.config import Config
from ares_hpc.hdf5 import put_table
from ares_hpc.mesh.box import Box
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import Spectrum

# The wavenumber, in h/Mpc, whose weights define the effective redshift.
PIVOT = 0.1
# A starting bias is fitted to so many planes, and kept within this range.
_PLANES, _BIASES = 32, (0.5, 8.0)
# A law is linear in z between its rows, and is tabulated against distance at so many more.
_NODES = 257

Law = tuple[np.ndarray, np.ndarray]


def run_redshift(config: Config, box: Box, survey: ProjectedSurvey | None) -> float:
    """The redshift at which a run's spectrum and growth rate hold."""
    if config.primordial and config.primordial.redshift is not None:
        return config.primordial.redshift
    if config.redshift_space and config.redshift_space.effective_redshift is not None:
        return config.redshift_space.effective_redshift
    if config.box.periodic or survey is None:
        return 0.0
    if "redshift" in survey.group.attrs:
        return float(survey.group.attrs["redshift"])
    return effective_redshift(box, survey, Cosmology(config.cosmology))


def effective_redshift(box: Box, survey: ProjectedSurvey, cosmology: Cosmology) -> float:
    """The mean over the catalogues' volumes, weighted by (nP / (1 + nP))², as their information on the power is."""
    sums = np.zeros(2)
    for number, tracer in enumerate(survey.read(range(0)).tracers):
        shells = survey.overview(number)
        assert shells is not None
        power = tracer.bias**2 * float(survey.reference(PIVOT))
        # A sample that is thinner than a voxel can lie between the distances at which its selection is recorded.
        selection = shells.selection if shells.selection @ shells.expected > 0 else 1.0
        ratio = tracer.mean_count / box.voxel_volume * selection * power
        weight = shells.expected * power * ratio / (1 + ratio) ** 2
        sums += weight @ cosmology.redshift(shells.r), weight.sum()
    return float(sums[0] / sums[1])


def settle_epoch(config: Config, box: Box, laws: list[Law | None], file: h5py.File) -> None:
    """Refer a projected survey to its effective redshift, which the file then keeps.

    Each tracer's law, b at rising z, becomes its `bias_profile`. With `[primordial]`, the reference becomes the
    matter's linear spectrum there, and the biases that have no start get one.
    """
    survey, cosmology = ProjectedSurvey(file), Cosmology(config.cosmology)
    file.attrs["redshift"] = redshift = run_redshift(config, box, survey)
    linear = survey.reference
    if config.primordial:
        amplitude = config.cosmology.sigma8 * cosmology.growth(redshift) / linear.sigma8()
        linear = Spectrum(linear.k, linear.power * amplitude**2)
        file["reference/power"][:] = linear.power
    for number, (settings, law) in enumerate(zip(config.catalogs, laws, strict=True)):
        group, fitted = file[f"tracers/{number}"], settings.bias == "sample" and settings.bias_start == "fit"
        if law:
            start = float(np.interp(redshift, *law))
            z = np.union1d(law[0], np.linspace(law[0][0], law[0][-1], _NODES))
            group.pop("bias_profile", None)
            put_table(group.create_group("bias_profile"), r=cosmology.distance(z), factor=np.interp(z, *law) / start)
        elif fitted:
            boost = cosmology.growth_rate(redshift) / 3 if config.redshift_space else 0.0
            start = float(np.clip(_rough_bias(box, survey, number, linear) - boost, *_BIASES))
        if fitted:
            group.attrs["bias"] = start


def _rough_bias(box: Box, survey: ProjectedSurvey, number: int, linear: Spectrum) -> float:
    """From the variance of the counts beyond their noise, over the matter's in a sphere of one voxel's volume."""
    sums, scale = np.zeros(2), np.cbrt(3 * box.voxel_volume / (4 * np.pi)) / 8
    for plane in survey.planes[:: -(-len(survey.planes) // _PLANES)]:
        tracer = survey.read(range(plane, plane + 1)).tracers[number]
        mean, variance = tracer.mean_count * tracer.response.astype(float), tracer.variance.astype(float)
        sums += np.array([(tracer.counts - mean) ** 2 - variance, mean**2]) @ (mean / variance) ** 2
    matter = Spectrum(linear.k * scale, linear.power / scale**3).sigma8()
    return float(np.sqrt(max(sums[0], 0) / (sums[1] or 1)) / matter)
