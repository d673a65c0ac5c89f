"""The spectrum of the volume-limited SDSS DR7 sample, against the FKP estimate of Triumvirate.

    pip install triumvirate
    ARES_DATA=FOLDER python -m bench.sdss_fkp

The FKP side takes its distances from astropy and its footprint from healpy, so it shares only the input files with
the sampler. It estimates the spectrum convolved with the survey's window, so each posterior draw is convolved too.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import tomli_w
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from scipy import fft
from scipy.spatial import KDTree

from ares_hpc import open_archive
from ares_hpc.inputs.spectrum_tables import reference_spectrum
from bench.common import data_file, result_path, write_result
from bench.real_runs import parser, run_on_two_ranks, workspace

NAME = "sdss_fkp"
GALAXIES, BOSS_MASK = "vollim_dr7_cbp_102709.fits", "DR12v5_CMASS_North_mask.fits"
Z_RANGE = (0.02, 0.107)  # nearer than this, the sample has about half its density or less
BOX = {"cells": [60, 96, 60], "length": [450, 720, 450], "corner": [-382.5, -360, -82.5]}
FKP_EDGES = np.linspace(0.02, 0.29, 19)
EDGES = [0, *FKP_EDGES, 0.32, 0.36, 0.42, 0.5, 0.8]
COMPARED = (0.05, 0.2)
FKP_CELLS, FKP_LENGTH = 128, 900.0
RANDOMS_PER_GALAXY = 20
GAP = np.radians(0.8)
"""A disc of this radius holds 32 galaxies on average. One that holds none was not observed."""


def footprint(boss, directions):
    """The part of the BOSS footprint that DR7 covers: all but the discs of radius `GAP` without a galaxy."""
    centres = np.transpose(hp.pix2vec(hp.get_nside(boss), np.arange(len(boss))))
    empty = np.isinf(KDTree(directions).query(centres, distance_upper_bound=GAP)[0])
    return (boss > 0) & np.isinf(KDTree(centres[empty]).query(centres, distance_upper_bound=GAP)[0])


class Survey:
    """The galaxies in a footprint, in Mpc/h, with the constant density of a volume-limited sample."""

    def __init__(self, directions, z, mask):
        cosmology = FlatLambdaCDM(H0=100, Om0=0.24)
        self.mask = mask
        self.near, self.far = cosmology.comoving_distance(Z_RANGE).value
        positions = directions * cosmology.comoving_distance(z).value[:, None]
        self.galaxies = positions[self.contains(positions)]
        self.density = len(self.galaxies) / (4 * np.pi / 3 * mask.mean() * (self.far**3 - self.near**3))

    @classmethod
    def load(cls):
        table = fits.getdata(data_file(GALAXIES))
        directions = hp.ang2vec(table["ra"].astype(float), table["dec"].astype(float), lonlat=True)
        return cls(directions, table["z"].astype(float), footprint(hp.read_map(data_file(BOSS_MASK)), directions))

    def contains(self, points):
        r = np.linalg.norm(points, axis=-1)
        pixels = hp.vec2pix(hp.get_nside(self.mask), *np.moveaxis(points, -1, 0))
        return self.mask[pixels] & (r >= self.near) & (r <= self.far)

    def randoms(self):
        low, high = self.galaxies.min(axis=0) - 20, self.galaxies.max(axis=0) + 20
        count = int(RANDOMS_PER_GALAXY * self.density * np.prod(high - low))
        points = np.random.default_rng(1).uniform(low, high, (count, 3))
        return points[self.contains(points)]

    def fkp(self, ell=0, edges=FKP_EDGES):
        """k and a multipole. At a constant density, the FKP weights are constant too."""
        from triumvirate.catalogue import ParticleCatalogue
        from triumvirate.dataobjs import Binning
        from triumvirate.twopt import compute_powspec

        data, randoms = (ParticleCatalogue(*points.T, nz=self.density) for points in (self.galaxies, self.randoms()))
        binning = Binning("fourier", "lin", bin_min=edges[0], bin_max=edges[-1], num_bins=len(edges) - 1)
        mesh = {"boxsize": [FKP_LENGTH] * 3, "ngrid": [FKP_CELLS] * 3, "assignment": "pcs"}
        found = compute_powspec(data, randoms, degree=ell, binning=binning, sampling_params=mesh)
        return found["keff"], (found["pk_raw"] - found["pk_shot"]).real

    def window_matrix(self, bins, shape):
        """The expected FKP estimate in each of its bins, per unit of power in each of the sampler's.

        The window multiplies the correlation function by the footprint's autocorrelation.
        """
        axis = (np.arange(FKP_CELLS) + 0.5) * FKP_LENGTH / FKP_CELLS - FKP_LENGTH / 2
        window = self.contains(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1)).astype(np.float32)
        overlap = fft.irfftn(np.abs(fft.rfftn(window)) ** 2) / window.sum()
        full = 2 * np.pi * fft.fftfreq(FKP_CELLS, FKP_LENGTH / FKP_CELLS)
        k = np.sqrt(full[:, None, None] ** 2 + full[:, None] ** 2 + full[: FKP_CELLS // 2 + 1] ** 2)
        twice = np.broadcast_to(np.where(np.arange(k.shape[2]) % (FKP_CELLS // 2), 2.0, 1.0), k.shape)
        modes = np.histogram(k, FKP_EDGES, weights=twice)[0]
        power = np.where(k > 0, shape(np.maximum(k, 1e-4)), 0)
        columns = []
        for low, high, mean in zip(bins["k_low"], bins["k_high"], bins["reference"], strict=True):
            seen = fft.rfftn(fft.irfftn(power * (k >= low) * (k < high) / mean) * overlap).real
            columns.append(np.histogram(k, FKP_EDGES, weights=twice * seen)[0] / modes)
        return np.transpose(columns)


def write_config(folder, mask):
    hp.write_map(folder / "dr7-mask.fits", mask.astype(np.float32), coord="C", dtype=np.float32, overwrite=True)
    catalog = {
        "file": str(data_file(GALAXIES)),
        "z_range": Z_RANGE,
        "mask": {"file": "dr7-mask.fits"},
        "selection": {"kind": "uniform"},
    }
    config = {"box": BOX, "catalog": [catalog], "spectrum": {"edges": [float(edge) for edge in EDGES]}}
    (folder / "dr7.toml").write_text(tomli_w.dumps(config))
    return folder / "dr7.toml"


def compare(archive, survey):
    k, fkp = survey.fkp()
    with open_archive(archive) as results:
        draws = results.archive.draws("power").reshape(-1, len(results.k))
        matrix = survey.window_matrix(results.bins, reference_spectrum(results.config))
        figures = {"draws": results.draws_done, "worst_rhat": results.diagnostics["power"].rhat.max()}
    figures |= {"galaxies": len(survey.galaxies), "k": k, "fkp": fkp}
    compared = (k > COMPARED[0]) & (k < COMPARED[1])
    for name, values in (("posterior", draws[:, 1 : len(FKP_EDGES)]), ("convolved", draws @ matrix.T)):
        mean, std = values.mean(axis=0), values.std(axis=0)
        figures[name] = {
            "mean": mean,
            "std": std,
            "largest_deviation_sigma": np.abs((mean - fkp) / std)[compared].max(),
            "rms_deviation_sigma": np.sqrt(np.mean(((mean - fkp) / std)[compared] ** 2)),
            "mean_ratio": (mean / fkp)[compared].mean(),
        }
    return figures


def plot(figures):
    k, fkp = figures["k"], figures["fkp"]
    figure, (top, bottom) = plt.subplots(2, figsize=(6.4, 5.4), sharex=True, height_ratios=(2, 1), layout="constrained")
    for axes, unit in ((top, 1), (bottom, fkp)):
        mean, std = (figures["convolved"][name] / unit for name in ("mean", "std"))
        axes.axvspan(*COMPARED, color="0.95")
        axes.fill_between(k, mean - std, mean + std, alpha=0.35, linewidth=0, label="posterior × window, ±1σ")
        mean, std = (figures["posterior"][name] / unit for name in ("mean", "std"))
        axes.errorbar(k, mean, std, fmt="o", markersize=3.5, label="posterior, ±1σ")
        axes.plot(k, fkp / unit, color="black", label="FKP (Triumvirate)")
    top.set(yscale="log", ylabel="P(k) [(Mpc/h)³]", title="SDSS DR7, volume-limited")
    top.legend(frameon=False)
    bottom.set(xlabel="k [h/Mpc]", ylabel="ratio to FKP", ylim=(0.6, 1.4))
    figure.savefig(result_path(NAME, ".png"), dpi=110)


def main():
    options = parser(__doc__, warmup=40, steps=100).parse_args()
    survey = Survey.load()
    with workspace(options) as folder:
        seconds = run_on_two_ranks(write_config(folder, survey.mask), folder / "dr7.h5", options)
        figures = compare(folder / "dr7.h5", survey)
    masks = {"area": survey.mask, "boss_area": hp.read_map(data_file(BOSS_MASK))}
    areas = {name: 41252.96 * np.mean(values > 0) for name, values in masks.items()}
    write_result(NAME, {"warmup": options.warmup, **seconds, **areas, **figures})
    plot(figures)


if __name__ == "__main__":
    main()
