"""Against jax-power on the same files: the multipoles after its window, their errors, and the CPU time.

    python -m bench.multipoles.jax_power MOCK.fits... --cells 64

jax-power (github.com/adematti/jax-power) must be installed. It gets a cubic mesh of our voxels, FKP weights, TSC with
threefold interlacing, and a window from two scales in the Bessel basis. Its covariance takes plain clouds in cells.
 Its times are of a second pass, so they leave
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
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from ares_hpc.theory.cosmology import Cosmology
from bench.common import write_result
from bench.multipoles import cap

ELLS, P_FKP, LOW_K, FURTHER = (0, 2, 4), 2e4, 0.03, 10
PAINT = {"resampler": "tsc", "interlacing": 3, "compensate": True}
ROUGH = {"resampler": "cic", "interlacing": 0, "compensate": True}
SEPARATIONS, FINE_EDGES = np.logspace(-3, 5, 4096), np.arange(0, 1, 0.001)

jax.config.update("jax_enable_x64", True)  # as DESI has it; in single precision the window of P4 is noise


class Peer:
    def __init__(self, config, edges):
        self.cosmology, box = Cosmology(config.cosmology), config.box
        centre = np.add(box.corner, np.divide(box.length, 2))
        self.mesh = jp.MeshAttrs(meshsize=max(box.cells), boxsize=max(box.length), boxcenter=centre)
        self.bins = jp.BinMesh2SpectrumPoles(self.mesh, edges=edges, ells=ELLS)
        self._spectrum = jax.jit(jp.compute_mesh2_spectrum, static_argnames=["los"])
        self._correlation = jax.jit(jp.compute_mesh2_correlation, static_argnames=["los"])

    def field(self, *tables, rows=0):
        distances = [self.cosmology.distance(np.asarray(table["Z"], float)) for table in tables]
        counts, edges = np.histogram(distances[0], 20)
        area = np.radians(np.ptp(cap.RA)) * np.ptp(np.sin(np.radians(cap.DEC)))
        density, particles = counts / (area * np.diff(edges**3) / 3), []
        for table, r, size in zip(tables, distances, (rows, rows * cap.RANDOMS_PER_GALAXY), strict=True):
            position = r[:, None] * unit_vectors(np.radians(table["RA"]), np.radians(table["DEC"]))
            weight = 1 / (1 + P_FKP * np.interp(r, (edges[1:] + edges[:-1]) / 2, density))
            spare = (0, max(size - len(r), 0))
            position, weight = np.pad(position, (spare, (0, 0)), "edge"), np.pad(weight, spare)
            particles.append(jp.ParticleField(position, weight, attrs=self.mesh))
        return jp.FKPField(*particles)

    def spectrum(self, field, paint=PAINT, **options):
        norm, noise = (
            jp.compute_fkp2_normalization(field, bin=self.bins, **options),
            jp.compute_fkp2_shotnoise(field, bin=self.bins),
        )
        found = self._spectrum(field.paint(**paint, out="real"), bin=self.bins, los="firstpoint")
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
        return np.asarray(jp.compute_smooth2_spectrum_window(joined, edges, ELLS, self.bins, flags=("fftlog",)).value())

    def covariance(self, field, spectrum):
        windows = jp.compute_fkp2_covariance_window(field, edges={"step": self.mesh.cellsize.min()}, **ROUGH)
        return jax.block_until_ready(jp.compute_spectrum2_covariance(windows, spectrum))


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def ours(config, files, count):
    """The measurement, the CPU seconds and the peak megabytes of a command that measures the same files so often."""
    output = config.with_suffix(".h5")
    words = [
        "measure",
        config,
        "--data",
        *[files[0]] * count,
        "--randoms",
        *[files[1]] * count,
        "-o",
        output,
        "--overwrite",
    ]
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, "-m", "ares_hpc", *words]).pid, 0)
    assert status == 0
    return Measurement.load(output), usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def through_window(measurement, window, reference):
    """The matrix that takes our bins to theirs. It has the reference's shape within our bins, and beyond the last."""
    k = (FINE_EDGES[1:] + FINE_EDGES[:-1])[: window.shape[1] // 3] / 2
    place = np.searchsorted(measurement.k_edges[:-1, 1], k)
    shapes = np.eye(len(measurement.k))[place] * (reference(k) / reference(measurement.k[place]))[:, None]
    return window @ np.kron(np.eye(3), shapes)


def agreement(measurement, theirs, matrix):
    """Without the two bins at each end, which integral constraints and the power beyond our last bin affect."""
    ours = (measurement.poles.reshape(len(measurement.data), -1) @ matrix.T).reshape(theirs.shape)
    errors = np.sqrt(np.diag(matrix @ measurement.covariance @ matrix.T)).reshape(3, -1)
    return {
        "rms_difference_in_sigma": np.sqrt(np.mean(((ours - theirs) / errors)[..., 2:-2] ** 2, axis=(0, 2))),
        "monopole_over_theirs": (ours.mean(axis=0) / theirs.mean(axis=0))[0].round(3),
    }


def broad_band(peer, measurement, matrix, mocks):
    """The scatter between mocks of the mean P0 and P2 over the modes below `LOW_K`, relative to the mean P0.

    On these scales clouds in cells suffice. Rows of no weight give all mocks one size, so that jax compiles once.
    """
    theirs = []
    for seed, path in enumerate(mocks):
        field = peer.field(Table.read(path), cap.shuffled_randoms(path, seed), rows=2**18)
        theirs.append(peer.spectrum(field, ROUGH, cellsize=float(peer.mesh.cellsize[0])).value())
    ours = measurement.poles[: len(mocks)].reshape(len(mocks), -1) @ matrix.T
    weights = np.asarray(peer.bins.nmodes) * (measurement.k < LOW_K)
    bands = np.reshape([ours, theirs], (2, len(mocks), 3, -1))[:, :, :2] @ weights
    bands /= bands[:, :, :1].mean(axis=1, keepdims=True)
    resampled = bands[:, np.random.default_rng(0).integers(len(mocks), size=(500, len(mocks)))].std(axis=2)
    scatter = bands.std(axis=1, ddof=1)
    ratio = {"ratio": scatter[0] / scatter[1], "ratio_error": np.std(resampled[0] / resampled[1], axis=0)}
    return {"mocks": len(mocks), "ours": scatter[0], "theirs": scatter[1], **ratio}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mocks", type=Path, nargs="+")
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--measured", type=Path, help="what `mocks.py --keep` saved, to compare the broad bands too")
    options, seconds = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as name:
        folder, mock = Path(name), options.mocks[0].resolve()
        path = cap.write_config(mock, folder, options.cells)
        config, files = load_config(path), (mock, cap.write_randoms(mock, folder, 0))
        (found, first, memory), (_, batch, batch_memory) = (ours(path, files, count) for count in (1, 1 + FURTHER))
        peer = Peer(config, np.append(found.k_edges[:, 0], found.k_edges[-1, 1]))
        for _ in range(2):
            field, seconds["reading"] = timed(lambda: peer.field(*map(Table.read, files)))
            spectrum, seconds["spectrum"] = timed(peer.spectrum, field)
            window, seconds["window"] = timed(peer.window, field, spectrum, FINE_EDGES[1.5 * found.k[-1] > FINE_EDGES])
            _, seconds["covariance"] = timed(peer.covariance, field, spectrum)
    matrix = through_window(found, window, reference_spectrum(config))
    figures = {"cells": options.cells, "jax": jax.__version__, "their_seconds": seconds}
    figures["our_seconds"] = {"first": first, "further": (further := (batch - first) / FURTHER)}
    figures["first_over_theirs"] = first / sum(seconds.values())
    figures["further_over_theirs"] = further / (seconds["reading"] + seconds["spectrum"])
    figures["our_megabytes"] = {"1": memory, str(1 + FURTHER): batch_memory}
    figures |= agreement(found, np.reshape(spectrum.value(), found.poles.shape), matrix)
    if options.measured:
        figures["broad_band"] = broad_band(peer, Measurement.load(options.measured), matrix, options.mocks)
    write_result(f"multipoles_jax_power_{options.cells}", figures)


if __name__ == "__main__":
    main()
