"""2M++ at 128³, as two chains and as one chain on two slabs: known clusters and a known void in the mean field.

ARES_DATA=FOLDER python -m bench.twompp_field
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from scipy.ndimage import gaussian_filter, map_coordinates

from ares_hpc import open_archive
from ares_hpc.theory.cosmology import Cosmology
from bench.common import data_file, result_path, write_result
from bench.real_runs import ROOT, parser, run_on_two_ranks, workspace

NAME = "twompp_field"
# The run on slabs is short, since it only has to show the same field.
LAYOUTS = {"two_chains": [], "two_slabs": ["sampler.ranks_per_chain=2", "sampler.warmup=2", "sampler.steps=10"]}
# RA and Dec in degrees, redshift in the frame of the CMB, and the Gaussian radius (Mpc/h) to smooth with.
LANDMARKS = {
    "Coma": (194.95, 27.98, 0.0240, 4),
    "Perseus": (49.95, 41.51, 0.0174, 4),
    "Shapley": (202.0, -31.5, 0.0490, 4),
    "Boötes void": (222.5, 46.0, 0.0520, 12),
}
SHELL = 20
"""A landmark is ranked among the places off the Galactic plane whose distance is within this of its own, in Mpc/h."""


def position(name, cosmology):
    ra, dec, z, _ = LANDMARKS[name]
    return SkyCoord(ra, dec, unit="deg").cartesian.xyz.value * cosmology.distance(z)


def sample(field, box, points):
    """Trilinear values at points (..., 3)."""
    index = (np.atleast_2d(points) - box.corner) / box.spacing - 0.5
    return map_coordinates(field, np.moveaxis(index, -1, 0), order=1)


def landmarks(field, box, cosmology):
    rng = np.random.default_rng(1)
    sines = rng.uniform(np.sin(np.radians(10)), 1, 50_000) * rng.choice([-1, 1], 50_000)
    sky = SkyCoord(rng.uniform(0, 2 * np.pi, len(sines)), np.arcsin(sines), unit="rad", frame="galactic")
    directions = sky.icrs.cartesian.xyz.value.T
    found = {}
    for name, (*_, radius) in LANDMARKS.items():
        smooth = gaussian_filter(field, radius / box.spacing, mode="wrap")
        place = position(name, cosmology)
        distances = np.linalg.norm(place) + rng.uniform(-SHELL, SHELL, (len(directions), 1))
        value, around = sample(smooth, box, place)[0], sample(smooth, box, directions * distances)
        found[name] = {"contrast": value, "share_below": np.mean(around < value)}
    return found


def plot(field, box, cosmology):
    """Two planes through the observer, each of which holds two of the landmarks."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    steps = np.linspace(-210, 210, 281)
    smooth = gaussian_filter(field, 3 / box.spacing, mode="wrap")
    for axes, pair in zip(panels, (("Coma", "Perseus"), ("Shapley", "Boötes void")), strict=True):
        places = np.array([position(name, cosmology) for name in pair])
        basis = np.linalg.qr(places.T)[0].T
        plane = steps[None, :, None] * basis[0] + steps[:, None, None] * basis[1]
        image = axes.imshow(
            np.arcsinh(sample(smooth, box, plane)),
            "RdBu_r",
            origin="lower",
            extent=(-210, 210) * 2,
            vmin=-2.5,
            vmax=2.5,
        )
        for name, place in zip(pair, places @ basis.T, strict=True):
            axes.annotate(
                name, place, (-52, 14), textcoords="offset points", ha="center", arrowprops={"arrowstyle": "-"}
            )
        axes.plot(0, 0, "k+")
        axes.set(xlabel="Mpc/h", ylabel="Mpc/h")
    ticks = [-1, 0, 1, 2, 5]
    bar = figure.colorbar(image, ax=panels, label="mean density contrast, smoothed over 3 Mpc/h")
    bar.set_ticks(np.arcsinh(ticks), labels=ticks)
    figure.savefig(result_path(NAME, ".png"), dpi=90)


def mixing(results):
    power, draws = results.diagnostics["power"], sum(results.draws_done)
    return {
        "worst_tau": draws / power.ess_bulk.min(),
        "median_tau": draws / np.median(power.ess_bulk),
        "worst_rhat": power.rhat.max(),
        "acceptance": results.cost("acceptance_rate")[0],
    }


def main():
    options = parser(__doc__, warmup=100, steps=500).parse_args()
    data_file("2MPP.txt")
    figures = {"warmup": options.warmup}
    with workspace(options) as folder:
        for layout, overrides in LAYOUTS.items():
            archive = folder / f"2mpp-{layout}.h5"
            seconds = run_on_two_ranks(ROOT / "jobs" / "2mpp.toml", archive, options, overrides)
            with open_archive(archive) as results:
                view = results.fields.mean.astype(float), results.box, Cosmology(results.config.cosmology)
                cost = {"draws": results.draws_done, "ffts_per_step": results.cost("ffts")[0]}
                if not overrides:
                    cost |= mixing(results)
            figures[layout] = {**seconds, **cost, "landmarks": landmarks(*view)}
            if not overrides:
                plot(*view)
    write_result(NAME, figures)


if __name__ == "__main__":
    main()
