"""The BAO scale over many mocks, with the right cosmology and with a wrong one.

    python -m bench.cosmology.bao

Each mock is a Gaussian field with CAMB's spectrum for Planck's cosmology and a massive neutrino, seen in a cone about
z = 0.5. A voxel of the map holds the field at the true position of its redshift and direction, so wrong distances
stretch it unevenly, as in a real survey. The true alpha comes from astropy's distances and CAMB's sound horizons.
"""

import argparse
from functools import cache

import camb
import numpy as np
from astropy.cosmology import FlatwCDM
from ducc0 import nufft

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.config.theory import TheorySettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.choice import theory_spectrum
from ares_hpc.sampling.model import Model
from ares_hpc.survey.data import Survey, Tracer
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu
from bench.models import run_chain, update_result

BOX = Box((40,) * 3, (800.0,) * 3, (900.0, -400.0, -400.0))
TRUE = CosmologySettings()
FIDUCIAL = {"right": TRUE, "wrong": CosmologySettings(omega_b=0.047, w=-0.6)}
THEORY = TheorySettings("bao", {"alpha": (0.8, 1.25)}, k_max=0.15)
BINS = SpectrumSettings(edges=(0.0, 0.05, 0.1, 0.15, 0.16, 0.18, 0.22, 0.3))
MEAN_COUNT, WARMUP, STEPS = 20.0, 15, 30
REDSHIFTS = np.linspace(0.01, 1.5, 300)


@cache
def from_camb(c):
    """The spectrum of the cold dark matter and baryons today, and the sound horizon in Mpc/h."""
    cold = (c.omega_m - c.omega_b) * c.h**2 - 0.06 / 93.14
    settings = camb.set_params(H0=100 * c.h, ombh2=c.omega_b * c.h**2, omch2=cold, mnu=0.06, ns=c.n_s, As=2.1e-9)
    settings.WantCls = False
    settings.set_matter_power(redshifts=[0.0], kmax=2.0, silent=True)
    found = camb.get_results(settings)
    k, _, (power,) = found.get_matter_power_spectrum(1e-4, 2.0, 3000, "delta_nonu", "delta_nonu")
    return Spectrum(k, power), c.h * found.get_derived_params()["rdrag"]


def distances(cosmology):
    """The comoving distance and D_V at `REDSHIFTS`."""
    universe = FlatwCDM(H0=100, Om0=cosmology.omega_m, w0=cosmology.w)
    r = universe.comoving_distance(REDSHIFTS).value
    return r, np.cbrt(r**2 * REDSHIFTS * universe.hubble_distance.value * universe.inv_efunc(REDSHIFTS))


def geometry(fiducial):
    """The observed voxels, their response and true positions, and the ratio of true to assumed D_V."""
    position = np.stack(np.meshgrid(*map(BOX.centres, range(3)), indexing="ij"), axis=-1).reshape(-1, 3)
    r = np.linalg.norm(position, axis=1)
    voxels = np.flatnonzero((np.abs(position[:, 1:]).max(axis=1) < 0.3 * position[:, 0]) & (r > 940) & (r < 1680))
    (assumed, assumed_volume), (true, true_volume) = distances(fiducial), distances(TRUE)
    position, r = position[voxels], r[voxels]
    stretch = np.interp(r.mean(), assumed, true_volume / assumed_volume)
    return (
        voxels,
        np.exp(-(((r - 1250) / 500) ** 2)),
        position * np.interp(r, assumed, true / assumed)[:, None],
        stretch,
    )


def observe(seed, voxels, response, position, stretch):
    """The universe is a periodic box that holds the modes which the map's voxels resolve."""
    generator, cells, side = np.random.default_rng([2005, seed]), 56, 56 * BOX.spacing[0] * stretch
    k = np.sqrt(sum(axis**2 for axis in np.ix_(*[2 * np.pi * np.fft.fftfreq(cells, side / cells)] * 3)))
    amplitude = np.sqrt(from_camb(TRUE)[0](np.maximum(k, 1e-9)) / side**3) * (k > 0)
    modes = amplitude * (generator.normal(size=k.shape) + 1j * generator.normal(size=k.shape))
    field = nufft.u2nu(grid=modes, coord=position, forward=False, epsilon=1e-5, periodicity=side, fft_order=True).real
    expected = MEAN_COUNT * response
    counts = generator.normal(expected * (1 + field), np.sqrt(expected))
    return Survey((Tracer("mock", voxels, counts, response, expected, MEAN_COUNT),), range(BOX.cells[0]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' and '.join(FIDUCIAL)}")
    parser.add_argument("--mocks", type=int, default=40)
    args, mesh = parser.parse_args(), Mesh(BOX)
    for name in args.cases or FIDUCIAL:
        fiducial, mocks = FIDUCIAL[name], args.mocks
        reference, layout, found = eisenstein_hu(fiducial, False), geometry(fiducial), []
        spectrum = theory_spectrum(BOX, THEORY, fiducial, BINS, reference)
        for seed in range(mocks):
            model = Model(mesh, observe(seed, *layout), spectrum, reference)
            found.append(run_chain(model, SamplerSettings(warmup=WARMUP, steps=STEPS, seed=seed)).nuisance["theory"])
        medians, truth = np.median(found, axis=(1, 2)), layout[-1] * from_camb(fiducial)[1] / from_camb(TRUE)[1]
        figures = {"mocks": mocks, "truth": truth, "mean": medians.mean(), "error": medians.std(ddof=1) / mocks**0.5}
        figures |= {"scatter": medians.std(ddof=1), "posterior_sd": np.var(found, axis=1, ddof=1).mean() ** 0.5}
        update_result("cosmology_bao", name, figures)


if __name__ == "__main__":
    main()
