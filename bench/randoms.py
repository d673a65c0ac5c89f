"""Is the spectrum unbiased where randoms are the response? See `desi_mock` for the catalogues.

`ares-hpc init` writes the config from the first realisation, and it is used as it is. The first case is run on all
realisations. The others share the galaxies of a few, and their bias is the first case's plus the mean difference
from it, in which cosmic variance cancels. A Newton step (`bench.newton`) stands for a chain. The bias is given as it
is, and with the true field, seen through the model without noise, as a control variate. The spectrum is in plain bins
and in real space, whatever `init` recommends, as the mock's points have no velocities.
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ares_hpc.cli.main import main as command
from ares_hpc.config import load_config
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.random import Streams
from ares_hpc.mesh.team import Team
from ares_hpc.sampling.model import Model
from ares_hpc.survey.prepare import prepare_survey
from ares_hpc.survey.projected import ProjectedSurvey
from bench.common import write_result
from bench.desi_mock import Mock, write_table
from bench.newton import Newton, chain_powers

CASES = {"5": (5, False), "50": (50, False), "shuffled": (5, True)}
"""Randoms a galaxy, and whether their redshifts are shuffled."""
BASE = "5"
UNMARGINALISED = "shuffled, radial modes kept"
FIRST = 100
"""The first seed. The gain's sharpening was chosen on lower ones."""
EDGES = (1e-6, 0.012, 0.024, 0.05, 0.08, 0.113, 1.0)
"""In h/Mpc. The last bin lies beyond Nyquist."""


def project(mock, folder, seed, cells, paired):
    """Write the projected survey of the first case, or if `paired` of all, unless it is there."""
    if (folder / f"{'shuffled' if paired else BASE} {seed}.h5").exists():
        return
    galaxies, data = mock.galaxies(seed), folder / "LRG_clustering.dat.fits"
    write_table(data, galaxies)
    for case in CASES if paired else [BASE]:
        mock.write_randoms(folder, galaxies, *CASES[case], seed)
        if not (path := folder / "survey.toml").exists():
            randoms = sorted(map(str, folder.glob("*.ran.fits")))
            assert command(["init", str(data), "--randoms", *randoms, "--cells", str(cells), "-o", str(path)]) == 0
        prepare_survey(load_config(path), Team(), folder / f"{case} {seed}.h5")


def load(mesh, truth, folder, case, seed, edges=EDGES):
    """A realisation's model, and the warnings of its projection."""
    with h5py.File(folder / f"{'shuffled' if case == UNMARGINALISED else case} {seed}.h5") as file:
        projected = ProjectedSurvey(file)
        survey = projected.read(projected.planes)
    if case == UNMARGINALISED:
        survey = replace(survey, tracers=tuple(replace(tracer, radial_step=0.0) for tracer in survey.tracers))
    return Model(mesh, survey, SpectrumSettings(edges=edges), truth), projected.summary["warnings"]


def scores(model, contrast, draws, seed):
    """The data's pull less that of the model's own noise, and less that of its signal or else of the true field.

    A chain samples the mean densities, so here the pattern of each is taken out of all.
    """
    newton, tracers = Newton(model), model.counts.survey.tracers
    forward, random = newton.forward, np.random.default_rng([seed, 3])
    means = [forward.reduce([t.response * (t is own) for t in tracers]) for own in tracers]
    basis = np.linalg.qr(np.transpose(means))[0]

    def pull(vectors):
        return newton.pulls(d - basis @ (d @ basis) for d in vectors).mean(axis=0)

    def noise():
        return forward.reduce([np.sqrt(t.variance) * random.normal(size=len(t.voxels)) for t in tracers])

    densities = [t.response * (1 + contrast[t.voxels]) for t in tracers]
    field = [t.mean_count * d * t.response.sum() / d.sum() for t, d in zip(tracers, densities, strict=True)]
    signals = (newton.wiener.mock(Streams(10 + seed, 0, draw), 0 * forward.d)[1] for draw in range(draws))
    excess = pull([forward.d]) - pull(noise() for _ in range(draws))
    return np.array([excess - pull(signals), excess - pull([forward.reduce(field)])])


def measure(mesh, mock, folder, case, args):
    """The steps (realisation, plain or controlled, bin), and what else there is to say of a case."""
    first = load(mesh, mock.spectrum, folder, case, FIRST)[0]
    fisher, steps, warnings = Newton(first).fisher(args.probes), [], []
    for seed in range(FIRST, FIRST + (args.realisations if case == BASE else args.paired)):
        model, warned = load(mesh, mock.spectrum, folder, case, seed)
        found = scores(model, mock.voxel_means(mesh.box, seed).ravel(), args.draws, seed)
        steps.append(np.linalg.solve(fisher, found.T).T)
        warnings += warned
    result = {"k": first.bins.k, "warnings": warnings}
    if args.steps and case == "shuffled":
        chain = chain_powers(first, args.steps)
        result |= {"chain_minus_step": np.median(chain, axis=0) - 1 - steps[0][0], "chain_width": chain.std(axis=0)}
    return np.array(steps), result


def mean_and_error(values):
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realisations", type=int, default=56)
    parser.add_argument("--paired", type=int, default=12, help="the realisations that all cases are run on")
    parser.add_argument("--cells", type=int, default=128, help="as `init` itself chooses")
    parser.add_argument("--draws", type=int, default=2, help="Gaussian draws for each realisation's score")
    parser.add_argument("--probes", type=int, default=1, help="of the Fisher matrix")
    parser.add_argument("--steps", type=int, default=0, help="of a real chain to set beside the first step")
    parser.add_argument("--folder", type=Path, help="keeps the projected surveys, so that a later run takes them up")
    args = parser.parse_args()
    logging.getLogger("ares_hpc").setLevel(logging.ERROR)
    mock, results, steps = Mock(), {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = vars(args).pop("folder") or Path(scratch)
        folder.mkdir(exist_ok=True)
        for number in range(args.realisations):
            project(mock, folder, FIRST + number, args.cells, number < args.paired)
        box = load_config(folder / "survey.toml").box
        mesh = Mesh(Box.of(box), Team())
        for case in (*CASES, UNMARGINALISED):
            steps[case], results[case] = measure(mesh, mock, folder, case, args)
            bias, error = mean_and_error(steps[BASE])
            shift, shift_error = mean_and_error(steps[case] - steps[BASE][: len(steps[case])])
            columns = {"bias": bias + shift, "error": np.hypot(error, shift_error), "difference": shift}
            for row, name in enumerate(("plain", "controlled")):
                results[case][name] = {key: values[row].round(4) for key, values in columns.items()}
            print(case, *(f"{key}: {value}" for key, value in results[case].items()), sep="\n  ", flush=True)
    write_result("randoms", vars(args) | {"box": vars(box), "edges": EDGES, "cases": results})


if __name__ == "__main__":
    main()
