"""Against jax-power on the same files: the multipoles after its window, their errors, and the CPU time.

    python -m bench.multipoles.jax_power MOCK.fits... --cells 64

jax-power (github.com/adematti/jax-power) must be installed. It gets a cubic mesh of our voxels, FKP weights, TSC with
threefold interlacing, and a window from two scales in the Bessel basis. Its covariance takes plain clouds in cells.
Its times are of a second pass, so they leave out its imports and compilation. Ours are of whole commands, once the
kernels are compiled. The posterior is timed too, from the files to the verdict, with `init`'s config for each
of the first five mocks.
"""

import argparse
import os
import re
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
from bench.multipoles.window import through_window

ELLS, P_FKP, LOW_K, FURTHER, ROWS, POSTERIORS = (0, 2, 4), 2e4, 0.03, 30, 2**18, 5
# The two bins at each end feel the global integral constraint, and the power beyond our last bin.
INNER = slice(2, -2)
# A child's `ru_maxrss` starts at its parent's, so it must report its own peak.
COMMAND = "import ares_hpc.cli.main as cli; assert not cli.main(); print(open('/proc/self/status').read())"
VERDICT = (
    "import sys, ares_hpc.cli.main as cli; assert not cli.main(['run', sys.argv[1], '--overwrite']); import ares_hpc; "
    "run = ares_hpc.open_archive(sys.argv[2]); print(run.draws_done.sum(), run.verdict.level)"
)
PAINT = {"resampler": "tsc", "interlacing": 3, "compensate": True}
ROUGH = {"resampler": "cic", "interlacing": 0, "compensate": True}
SEPARATIONS, FINE_EDGES = np.logspace(-3, 5, 4096), np.arange(0, 1, 0.001)

jax.config.update("jax_enable_x64", True)  # as DESI has it; in single precision the window of P4 is noise


class Peer:
    def __init__(self, config, edges, galaxies):
        self.cosmology, box = Cosmology(config.cosmology), config.box
        centre = np.add(box.corner, np.divide(box.length, 2))
        self.mesh = jp.MeshAttrs(meshsize=max(box.cells), boxsize=max(box.length), boxcenter=centre)
        self.bins = jp.BinMesh2SpectrumPoles(self.mesh, edges=edges, ells=ELLS)
        self._spectrum = jax.jit(jp.compute_mesh2_spectrum, static_argnames=["los"])
        self._correlation = jax.jit(jp.compute_mesh2_correlation, static_argnames=["los"])
        counts, shells = np.histogram(self.cosmology.distance(np.asarray(galaxies["Z"], float)), 20)
        area = np.radians(np.ptp(cap.RA)) * np.ptp(np.sin(np.radians(cap.DEC)))
        self._density = (shells[1:] + shells[:-1]) / 2, counts / (area * np.diff(shells**3) / 3)

    def particles(self, table, rows=0):
        """Rows of no weight fill it up to `rows`, so that jax compiles once for all mocks."""
        r = self.cosmology.distance(np.asarray(table["Z"], float))
        position = r[:, None] * unit_vectors(np.radians(table["RA"]), np.radians(table["DEC"]))
        weight, spare = 1 / (1 + P_FKP * np.interp(r, *self._density)), (0, max(rows - len(r), 0))
        return jp.ParticleField(np.pad(position, (spare, (0, 0)), "edge"), np.pad(weight, spare), attrs=self.mesh)

    def spectrum(self, field):
        norm = jp.compute_fkp2_normalization(field, bin=self.bins)
        return jax.block_until_ready(self.of_mesh(field, field.paint(**PAINT, out="real"), norm))

    def of_mesh(self, field, painted, norm):
        noise = jp.compute_fkp2_shotnoise(field, bin=self.bins)
        return self._spectrum(painted, bin=self.bins, los="firstpoint").clone(norm=norm, num_shotnoise=noise)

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


def command(program, *words):
    """What a Python program prints, and its CPU seconds."""
    before = os.times()
    printed = subprocess.run([sys.executable, "-c", program, *words], check=True, capture_output=True, text=True).stdout
    return printed, sum(os.times()[2:4]) - sum(before[2:4])


def ours(config, files, count):
    """The measurement, the CPU seconds and the peak megabytes of a command that measures the same files so often."""
    output = config.with_suffix(".h5")
    words = ["measure", config, "-o", output, "--overwrite"]
    words += ["--data", *[files[0]] * count, "--randoms", *[files[1]] * count]
    status, seconds = command(COMMAND, *words)
    return Measurement.load(output), seconds, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def posterior(mock, cells):
    """The draws, the verdict and the CPU seconds of a run that ends by itself."""
    with tempfile.TemporaryDirectory() as folder:
        config = cap.write_config(mock.resolve(), Path(folder), cells)
        printed, seconds = command(VERDICT, config, config.with_suffix(".h5"))
    draws, verdict = printed.splitlines()[-1].split(maxsplit=1)
    return {"draws": int(draws), "verdict": verdict, "seconds": seconds}


def on_mocks(peer, mocks, norm):
    """Their multipoles (2, mock, ℓ, bin), for the `norm` of a unit sum of weights.

    The first are with each mock's shuffled randoms, as we measure them, and in plain clouds in cells. The second are
    with randoms that take their redshifts from all the mocks, and so have no radial integral constraint.
    """
    table, random, found = cap.shuffled_randoms(mocks[0], len(mocks)), np.random.default_rng(0), []
    pool = np.concatenate([random.choice(Table.read(path)["Z"], len(table["Z"]) // len(mocks) + 1) for path in mocks])
    pooled = peer.particles(table | {"Z": pool[: len(table["Z"])]})
    mean = pooled.paint(**PAINT, out="real") / pooled.sum()
    for seed, path in enumerate(mocks):
        data = peer.particles(Table.read(path), ROWS)
        own = jp.FKPField(data, peer.particles(cap.shuffled_randoms(path, seed), ROWS * cap.RANDOMS_PER_GALAXY))
        painted = own.paint(**ROUGH, out="real"), data.paint(**PAINT, out="real") - data.sum() * mean
        fields = zip((own, jp.FKPField(data, pooled)), painted, strict=True)
        found.append([np.asarray(peer.of_mesh(*each, [norm * data.sum() ** 2] * 3).value()) for each in fields])
    return np.reshape(found, (len(mocks), 2, 3, -1)).swapaxes(0, 1)


def agreement(measurement, matrix, theirs):
    """Over the bins `INNER`: the differences in our errors after the window, and the ratios of the mean P0 and P2."""
    ours = (measurement.poles.reshape(len(theirs), -1) @ matrix.T).reshape(theirs.shape)
    errors = np.sqrt(np.diag(matrix @ measurement.covariance @ matrix.T)).reshape(3, -1)
    difference = (ours - theirs) / errors
    figures = {"rms_difference_in_sigma": np.sqrt(np.mean(difference[..., INNER] ** 2, axis=(0, 2)))}
    excess = difference[:, :2, INNER].sum(axis=2) / (theirs / errors)[:, :2, INNER].sum(axis=2).mean(axis=0)
    figures |= {"mean_difference_in_sigma": difference.mean(axis=0).round(2), "ratio": 1 + excess.mean(axis=0)}
    return figures | ({"ratio_error": excess.std(axis=0, ddof=1) / len(ours) ** 0.5} if len(ours) > 1 else {})


def broad_band(measurement, matrix, theirs, modes):
    """The scatter between mocks of the mean P0 and P2 over the modes below `LOW_K`, relative to the mean P0."""
    ours = (measurement.poles.reshape(len(theirs), -1) @ matrix.T).reshape(theirs.shape)
    bands = np.array([ours, theirs])[:, :, :2] @ (modes * (measurement.k < LOW_K))
    bands /= bands[:, :, :1].mean(axis=1, keepdims=True)
    resampled = bands[:, np.random.default_rng(0).integers(len(ours), size=(500, len(ours)))].std(axis=2)
    scatter = bands.std(axis=1, ddof=1)
    ratio = {"ratio": scatter[0] / scatter[1], "ratio_error": np.std(resampled[0] / resampled[1], axis=0)}
    return {"ours": scatter[0], "theirs": scatter[1], **ratio}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mocks", type=Path, nargs="+")
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--measured", type=Path, help="what `mocks.py --keep` saved, to compare all the mocks")
    options, seconds = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as name:
        folder, mock = Path(name), options.mocks[0].resolve()
        path = cap.write_config(mock, folder, options.cells)
        config, files = load_config(path), (mock, cap.write_randoms(mock, folder, 0))
        runs = {count: ours(path, files, count) for count in (1, 2, 1 + FURTHER)}  # From two on there is a figure.
        (found, first, _), _, (_, batch, _) = runs.values()
        peer = Peer(config, np.append(found.k_edges[:, 0], found.k_edges[-1, 1]), Table.read(mock))
        edges = FINE_EDGES[1.5 * found.k[-1] > FINE_EDGES]
        for _ in range(2):
            compiling = sum(seconds.values())
            field, seconds["reading"] = timed(lambda: jp.FKPField(*(peer.particles(Table.read(f)) for f in files)))
            spectrum, seconds["spectrum"] = timed(peer.spectrum, field)
            window, seconds["window"] = timed(peer.window, field, spectrum, edges)
            _, seconds["covariance"] = timed(peer.covariance, field, spectrum)
    matrix = through_window(found, window, edges, reference_spectrum(config))
    figures = {"cells": options.cells, "jax": jax.__version__, "their_seconds": seconds}
    figures["their_seconds_with_compilation"] = compiling
    figures["our_seconds"] = {"first": first, "further": (further := (batch - first) / FURTHER)}
    figures["first_over_theirs"] = first / sum(seconds.values())
    figures["further_over_theirs"] = further / (seconds["reading"] + seconds["spectrum"])
    figures["posteriors"] = posteriors = [posterior(mock, options.cells) for mock in options.mocks[:POSTERIORS]]
    figures["posterior_over_theirs"] = np.mean([each["seconds"] for each in posteriors]) / sum(seconds.values())
    figures["our_megabytes"] = {count: run[2] for count, run in runs.items()}
    figures["first_mock"] = agreement(found, matrix, np.reshape(spectrum.value(), found.poles.shape))
    write_result(f"multipoles_jax_power_{options.cells}", figures)
    if options.measured:
        measured, norm = Measurement.load(options.measured), np.mean(spectrum.get(0).values("norm"))
        shuffled, pooled = on_mocks(peer, options.mocks, norm / field.data.sum() ** 2)
        matrix = through_window(measured, window, edges, reference_spectrum(config))
        figures = {"cells": options.cells, "mocks": len(shuffled), "k": measured.k}
        figures["same_files"] = agreement(measured, matrix, shuffled)
        figures["without_their_constraint"] = agreement(measured, matrix, pooled)
        figures["broad_band"] = broad_band(measured, matrix, shuffled, np.asarray(peer.bins.nmodes))
        write_result("multipoles_jax_power_mocks", figures)


if __name__ == "__main__":
    main()
