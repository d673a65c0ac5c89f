"""Against jax-power on the same files: the multipoles after its window, their errors, and the CPU time.

    python -m bench.multipoles.jax_power MOCK.fits... --cells 64

jax-power (github.com/adematti/jax-power) must be installed. It gets a cubic mesh of our voxels, FKP weights, TSC with
threefold interlacing, and a window from two scales in the Bessel basis. Its times are of a second pass, so they leave
out its imports and compilation. Ours are of whole commands, once numba's cache is filled.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jaxpower as jp
import numpy as np
from astropy.table import Table

from ares_hpc import load_config
from ares_hpc.analysis.measurement import Measurement
from ares_hpc.inputs.frames import unit_vectors
from ares_hpc.theory.cosmology import Cosmology
from bench.common import write_result
from bench.multipoles import cap

ELLS, P_FKP, LOW_K = (0, 2, 4), 2e4, 0.03
PAINT = {"resampler": "tsc", "interlacing": 3, "compensate": True}
SEPARATIONS = np.logspace(-3, 5, 4096)


class Peer:
    def __init__(self, config, edges):
        self.cosmology, box = Cosmology(config.cosmology), config.box
        centre = np.add(box.corner, np.divide(box.length, 2))
        self.mesh = jp.MeshAttrs(meshsize=max(box.cells), boxsize=max(box.length), boxcenter=centre)
        self.bins = jp.BinMesh2SpectrumPoles(self.mesh, edges=edges, ells=ELLS)
        self._spectrum = jax.jit(jp.compute_mesh2_spectrum, static_argnames=["los"])
        self._correlation = jax.jit(jp.compute_mesh2_correlation, static_argnames=["los"])

    def field(self, *paths):
        tables = [Table.read(path) for path in paths]
        distances = [self.cosmology.distance(np.asarray(table["Z"], float)) for table in tables]
        counts, edges = np.histogram(distances[0], 20)
        area = np.radians(np.ptp(cap.RA)) * np.ptp(np.sin(np.radians(cap.DEC)))
        density, particles = counts / (area * np.diff(edges**3) / 3), []
        for table, r in zip(tables, distances, strict=True):
            position = r[:, None] * unit_vectors(np.radians(table["RA"]), np.radians(table["DEC"]))
            weight = 1 / (1 + P_FKP * np.interp(r, (edges[1:] + edges[:-1]) / 2, density))
            particles.append(jp.ParticleField(position, weight, attrs=self.mesh))
        return jp.FKPField(*particles)

    def spectrum(self, field):
        norm, noise = jp.compute_fkp2_normalization(field, bin=self.bins), jp.compute_fkp2_shotnoise(field, bin=self.bins)
        found = self._spectrum(field.paint(**PAINT, out="real"), bin=self.bins, los="firstpoint")
        return jax.block_until_ready(found.clone(norm=norm, num_shotnoise=noise))

    def window(self, field, spectrum, edges):
        norm, found = np.mean(spectrum.get(0).values("norm")), []
        for scale in (1, 4):
            mesh = self.mesh.clone(boxsize=scale * self.mesh.boxsize)
            steps = np.arange(0, mesh.boxsize.min() / 2, mesh.cellsize.min())
            bins = jp.BinMesh2CorrelationPoles(mesh, edges=steps, ells=range(0, 9, 2), basis="bessel")
            selection = field.randoms.clone(attrs=mesh).paint(**PAINT, out="real")
            selection *= field.data.weights.sum() / field.randoms.weights.sum()
            correlation = self._correlation(selection, bin=bins, los="firstpoint").clone(norm=[norm] * 5)
            found.append(jp.interpolate_window_function(correlation, coords=SEPARATIONS, order=3))
        near = 0.25 * self.mesh.boxsize.min() > SEPARATIONS
        joined = found[0].sum(found, weights=[np.maximum(each, 1e-10) for each in (near, ~near)])
        matrix = jp.compute_smooth2_spectrum_window(joined, edges, ELLS, self.bins, flags=("fftlog",))
        return np.asarray(matrix.value())

    def covariance(self, field, spectrum):
        windows = jp.compute_fkp2_covariance_window(field, edges={"step": self.mesh.cellsize.min()}, **PAINT)
        return jax.block_until_ready(jp.compute_spectrum2_covariance(windows, spectrum))


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def ours(config, mocks, randoms):
    """The measurement, the CPU seconds and the peak megabytes of one command."""
    output = config.with_suffix(".h5")
    words = ["measure", config, "--data", *mocks, "--randoms", *randoms, "-o", output, "--overwrite"]
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, "-m", "ares_hpc", *words]).pid, 0)
    assert status == 0
    return Measurement.load(output), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def agreement(measurement, theirs, window, k):
    """Our bins go through their window, with the shape of the reference inside them.

    Their two highest bins are left out, since the window brings them power from beyond ours. The broad band is the
    mean over the modes below `LOW_K`, as their window sees them.
    """
    bins, shape = len(measurement.k), 1 / np.interp(k, measurement.k, 1 / measurement.mean[0])
    place = np.clip(np.searchsorted(measurement.k_edges[:, 1], k), 0, bins - 1)
    inside = np.eye(bins)[place] * (np.where(place == bins - 1, shape * (measurement.k[-1] / k) ** 1.2, shape) * 0 + 1)[:, None]
    slope = np.gradient(np.log(measurement.mean[0].clip(1)), np.log(measurement.k))[-3:].mean()
    inside[:, -1] *= (k / measurement.k[-1]) ** slope
    matrix = window @ np.kron(np.eye(3), inside)
    convolved = (measurement.poles.reshape(len(theirs), -1) @ matrix.T).reshape(theirs.shape)
    errors = np.sqrt(np.diag(matrix @ measurement.covariance @ matrix.T)).reshape(3, bins)
    compared = slice(2, -2)
    return {
        "rms_difference_in_sigma": np.sqrt(np.mean(((convolved - theirs) / errors)[..., compared] ** 2, axis=(0, 2))),
        "ours_over_theirs": (convolved.mean(axis=0) / theirs.mean(axis=0))[:2].round(3),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mocks", type=Path, nargs="+")
    parser.add_argument("--cells", type=int, default=64)
    options = parser.parse_args()
