"""Makers of surveys for `bench.coverage`.

A maker takes a seed and an empty folder, writes a survey there, and returns its truth as a dict:

| Key | Holds |
|---|---|
| `inputs` | The arguments that `ares-hpc init` needs |
| `k`, `power` | The real-space spectrum of the galaxies that the results are for, at the same k for every seed |
| `beta`, `f_sigma8`, `b_sigma8` | Optional. The last is their linear bias times σ8 at the survey's redshift. |
| `objects` | Optional: `ra`, `dec`, the observed `z` and the radial `velocity` of objects for which to predict it |
"""

import numpy as np
from astropy.coordinates import SkyCoord

from bench import desi_mock
from bench.simulation import GROWTH_RATE, SIGMA8, Simulation, observed

HOSTS_DEPTH = 135.0


def local(seed, folder):
    """Like 2MRS: about 22,000 galaxies over the whole sky but |b| < 10°, to K = 11.5 and 175 Mpc/h."""
    return _simulated(Simulation(seed), folder, depth=175.0, limit=11.5)


def deep(seed, folder):
    """Like 6dFGS: the cap b > 20°, to K = 12.6 and 230 Mpc/h."""
    return _simulated(Simulation(seed, side=500.0, cells=160), folder, depth=230.0, limit=12.6, lat=(20.0, 90.0))


def cap(seed, folder):
    """`desi_mock`: a sparse lognormal cap in linear redshift space, with weights and shuffled randoms."""
    mock, path = desi_mock.Mock(), folder / "LRG_clustering.dat.fits"
    galaxies = mock.galaxies(seed, desi_mock.GROWTH_RATE)
    desi_mock.write_table(path, galaxies)
    mock.write_randoms(folder, galaxies, per_galaxy=10, shuffled=True, seed=seed)
    k = np.geomspace(0.002, 0.35, 300)
    inputs = [path, "--randoms", *sorted(folder.glob("*.ran.fits"))]
    return {"inputs": inputs, "k": k, "power": mock.spectrum(k), "beta": desi_mock.GROWTH_RATE / desi_mock.BIAS}


def flux_limited(folder, galaxies, hosts, bias, growth_rate, sigma8):
    """Write the `galaxies`, and return all of a maker's dict but the spectrum. `hosts` move with the `flow` alone."""
    names, path = ("glon", "glat", "z", "kmag"), folder / "survey.csv"
    np.savetxt(path, np.transpose([galaxies[name] for name in names]), "%.7f", ",", header=",".join(names), comments="")
    sky = SkyCoord(hosts["glon"], hosts["glat"], unit="deg", frame="galactic").icrs
    return {
        "inputs": [path],
        "beta": growth_rate / bias,
        "f_sigma8": growth_rate * sigma8,
        "b_sigma8": bias * sigma8,
        "objects": {"ra": sky.ra.deg, "dec": sky.dec.deg, "z": hosts["z"], "velocity": hosts["flow"]},
    }


def _simulated(simulation, folder, depth, limit, **sky):
    galaxies, truth = simulation.survey(limit, depth, **sky), simulation.truth
    # The hosts are a volume-limited sample, as those of nearby supernovae are.
    bright = galaxies["kmag"] + 5 * np.log10(HOSTS_DEPTH / galaxies["distance"]) < limit - 0.1
    seen = observed(galaxies, depth), observed({name: each[bright] for name, each in galaxies.items()}, depth, "flow")
    return flux_limited(folder, *seen, truth["bias"], GROWTH_RATE, SIGMA8) | {"k": truth["k"], "power": truth["power"]}
