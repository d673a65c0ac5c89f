"""The growth rate of weakly clustered mocks whose points really move, over many realisations.

Each realisation gives the maximum-likelihood f by one Newton step from the truth. The first is also sampled by a chain.
Chance alone scatters f by some 20% a realisation. Most of that is shared by the same points before they move, whose f
is zero. So the mean is given twice: as it is, and with the unmoved points as a control variate.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy import integrate

from ares_hpc.config import load_config
from ares_hpc.config.box import PAPER_COSMOLOGY
from ares_hpc.config.write import to_toml
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team
from ares_hpc.mock.flow import Motions, moved
from ares_hpc.mock.lognormal import write_catalogue
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.mock.paper import paper_spectrum
from ares_hpc.model import terms
from ares_hpc.model.growth import RATE_PRIOR
from ares_hpc.sampling.model import Model
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.projected import ProjectedSurvey
from ares_hpc.theory.spectra import Spectrum
from bench.models import run_chain, update_result

UNIVERSE = FlatLambdaCDM(H0=100, Om0=0.24)
WEAKNESS, BIAS = 0.1, 1.0
"""The power over the linear one of today, and the bias."""
Z = np.linspace(0, 1, 201)
DISTANCE = UNIVERSE.comoving_distance(Z).value
_INTEGRAL = np.array([integrate.quad(lambda x: (1 + x) / UNIVERSE.efunc(x) ** 3, z, np.inf)[0] for z in Z])
GROWTH = UNIVERSE.efunc(Z) * _INTEGRAL / _INTEGRAL[0]
RATE = -np.gradient(np.log(GROWTH), np.log1p(Z), edge_order=2)


@dataclass(frozen=True)
class Case:
    """`selection` acts on true distance, and `r_range` on the observed one. The cap spans ±`angle` about the x axis."""

    box: Box
    density: float
    selection: Callable[[np.ndarray], np.ndarray]
    r_range: tuple[float, float]
    k_max: float
    angle: float | None = None
    light_cone: bool = False


CASES = {
    "all-sky": Case(Box.cube(32, 640.0), 4e-3, lambda r: 1 / (1 + (r / 200) ** 4), (0.0, 300.0), 0.09),
    "cap": Case(
        Box((32, 40, 40), (800.0, 1000.0, 1000.0), (1015.0, -500.0, -500.0)),
        2e-3,
        lambda r: np.exp(-(((r - 1300) / 450) ** 2)),
        tuple(UNIVERSE.comoving_distance([0.4, 0.7]).value.tolist()),
        0.07,
        angle=15.0,
        light_cone=True,
    ),
}


def realise(case: Case, field: Lognormal, seed: int) -> list[np.ndarray]:
    """The positions of one realisation's galaxies, moved and unmoved."""
    contrast = field.contrast(seed)
    flow = Motions(field.fine, contrast / BIAS)
    growth, rate = (GROWTH, RATE) if case.light_cone else (np.ones_like(Z), np.full_like(Z, RATE[0]))
    r = np.sqrt(sum(x**2 for x in np.ix_(*map(field.fine.centres, range(3)))))
    # Points are drawn at a little over the density that each cell needs, and thinned.
    ceiling = np.maximum(case.selection(r - case.box.spacing[0]), case.selection(r + case.box.spacing[0]))
    ceiling = 1.02 * np.maximum(ceiling, case.selection(r)) * (np.abs(r - np.clip(r, *case.r_range)) < 30)
    drawn = ceiling * (1 + np.interp(r, DISTANCE, growth) * contrast) - 1
    position = np.vstack(list(field.points(drawn, case.density, BIAS, seed, "galaxies")))
    cell = ((position - field.fine.corner) // field.fine.spacing).astype(int) % field.fine.cells
    distance = np.linalg.norm(position, axis=1)
    kept = np.random.default_rng(seed).random(len(position)) * ceiling[tuple(cell.T)] < case.selection(distance)
    if case.angle:
        x, y, z = position.T
        kept &= (np.abs(y) < np.tan(np.radians(case.angle)) * x) & (
            np.abs(z) < np.sin(np.radians(case.angle)) * distance
        )
    position = position[kept]
    both = moved(position, np.interp(distance[kept], DISTANCE, rate * growth) * flow.radial(position)), position
    return [each[np.digitize(np.linalg.norm(each, axis=1), case.r_range) == 1] for each in both]


def make_model(case: Case, spectrum: Spectrum, position: np.ndarray, folder: Path) -> tuple[Model, Any]:
    """The model of a config on these galaxies, and its sampler's settings."""
    write_catalogue(folder / "galaxies.h5", iter([position]))
    r = np.linspace(0, 2000, 2001)
    np.savetxt(folder / "selection.txt", np.column_stack([r, case.selection(r)]), header="r value")
    np.savetxt(folder / "power.txt", np.column_stack([spectrum.k, spectrum.power]))
    catalog = {
        "file": "galaxies.h5",
        "selection": {"kind": "table", "file": "selection.txt", "r_range": case.r_range},
        "mask": {"lon": [-case.angle, case.angle], "lat": [-case.angle, case.angle]} if case.angle else {},
        "mean_density": case.density * case.selection(r).max(),
        "bias": BIAS,
    }
    table = {
        "box": vars(case.box),
        "cosmology": PAPER_COSMOLOGY,
        "catalog": [catalog],
        "spectrum": {
            "prior": "inverse_gamma",
            "reference": "power.txt",
            "edges": [0.0, case.k_max / 2, case.k_max, 1.4 * case.k_max, 1.0],
        },
        "redshift_space": {"k_max": case.k_max, "damping": 0.0, "light_cone": case.light_cone},
        "sampler": {"tuning": "own", "warmup": 25, "steps": 40},
    }
    (folder / "mock.toml").write_text(to_toml(table))
    config = load_config(folder / "mock.toml")
    prepare_survey(config, Team(), folder / "survey.h5")
    with h5py.File(folder / "survey.h5") as file:
        return Model.of_survey(config, ProjectedSurvey(file), Team()), config.sampler


class Newton:
    """The step from the true θ to the best f. It is linear in the data's quadratic forms.

    Draws from the model give those forms' slopes by θ, and their means at the true f and at zero.
    """

    def __init__(self, model: Model, rate: float, log_power: float) -> None:
        self.model, bins = model, len(model.bins)
        self.truth, self.unmoved = (
            np.array([log_power] * bins + [(f - RATE_PRIOR[0]) / RATE_PRIOR[1]] * (model.spectrum.size - bins))
            for f in (rate, 0.0)
        )
        self.wiener = model.wiener(self.truth, model.counts.start, np.zeros(2))
        steps = np.vstack([0 * self.truth, 0.02 * np.eye(len(self.truth))])
        forms = np.mean([[self.forms(self.drawn(self.truth + step, seed)) for step in steps] for seed in range(6)], 0)
        self.weights = RATE_PRIOR[1] * np.linalg.inv((forms[1:] - forms[0]).T / 0.02)[bins]

    def drawn(self, theta: np.ndarray, seed: int) -> np.ndarray:
        return self.model.wiener(theta, self.model.counts.start, np.zeros(2)).mock(Streams(seed, 0, 0))[1]

    def counted(self, position: np.ndarray) -> np.ndarray:
        box, (fit,) = self.model.mesh.box, self.model.counts.predictions(self.model.counts.start)
        cell = np.ravel_multi_index(tuple(((position - box.corner) // box.spacing).astype(int).T), box.cells)
        return self.wiener.forward.reduce([np.bincount(cell, minlength=box.size)[fit.tracer.voxels] - fit.mean])

    def forms(self, data: np.ndarray) -> np.ndarray:
        wiener, profile = self.wiener, self.wiener.profile
        power = wiener.power(wiener.forward.to_channels(wiener.solve(data, 1e-3)))
        return self.model.spectrum.pull_back(self.truth, terms.pull_back(profile, profile[0], power.terms))


def measure(case: Case, realisations: int) -> dict[str, Any]:
    linear = paper_spectrum()
    field = Lognormal(case.box, replace(linear, power=WEAKNESS * linear.power), BIAS)
    with TemporaryDirectory() as folder:
        model, settings = make_model(case, field.spectrum, realise(case, field, 0)[0], Path(folder))
    redshift = model.spectrum.values(np.zeros(model.spectrum.size))["effective_redshift"][0]
    rate, growth = (np.interp(redshift * case.light_cone, Z, each) for each in (RATE, GROWTH))
    newton = Newton(model, rate, 2 * np.log(growth))
    thetas = newton.truth, newton.unmoved
    expected = [[newton.forms(newton.drawn(theta, seed)) for theta in thetas] for seed in range(2 * realisations)]
    found = [[newton.forms(newton.counted(each)) for each in realise(case, field, n)] for n in range(realisations)]
    expected, found = np.array(expected) @ newton.weights, np.array(found) @ newton.weights
    draws = run_chain(model, settings).nuisance["large_scale_growth_rate"]
    figures = {"realisations": realisations, "effective_redshift": redshift, "true_f": rate, "k_max": case.k_max}
    figures["first"] = {"newton": rate + found[0, 0] - expected[:, 0].mean(), "chain": draws.mean(), "sd": draws.std()}
    figures["unmoved_f"] = {"mean": found[:, 1].mean() - expected[:, 1].mean(), "sd": found[:, 1].std(ddof=1)}
    for name, control in (("plain", 0.0), ("controlled", np.polyfit(found[:, 1], found[:, 0], 1)[0])):
        mine, model_made = (each @ [1, -control] for each in (found, expected))
        error = np.sqrt(mine.var(ddof=1) / len(mine) + model_made.var(ddof=1) / len(model_made))
        figures[name] = {"f_over_truth": 1 + (mine.mean() - model_made.mean()) / rate, "error": error / rate}
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' and '.join(CASES)}")
    parser.add_argument("--realisations", type=int, default=200)
    options = parser.parse_args()
    for name in options.cases or CASES:
        update_result("redshift_mocks", name, measure(CASES[name], options.realisations))


if __name__ == "__main__":
    main()
