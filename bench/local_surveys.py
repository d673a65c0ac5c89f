"""2M++ and 2MRS with the configs that `ares-hpc init` writes, and with half the volume or another form of selection.

    ARES_DATA=FOLDER python -m bench.local_surveys [--steps N]

A shift is the change of a result from the unedited run, over the larger of the two stated errors.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np

import ares_hpc
from ares_hpc.cli.main import main as command
from bench.common import data_file, write_result

SCHECHTER = "catalog.selection={kind='schechter', m_star=-23.28, alpha=-0.94}"
"""That of Lavaux & Hudson (2011), for magnitudes that are corrected for the band's shift and for evolution."""
SURVEYS = {
    "2M++": ("2MPP.txt", []),
    "2MRS": ("2MRS_group_member_catalog.dat", ["catalog.magnitude_range=[0, 11.75]", "catalog.k_correction=[0, -2.9]"]),
}
"""The file, and what else that function needs to know of its magnitudes."""


def analyse(config, overrides):
    results = ares_hpc.sample(ares_hpc.load_config(config, overrides), progress=False)
    reported = results.trimmed
    logs, middle = np.log(reported.spectrum.values), (reported.k > 0.09) & (reported.k < 0.21)
    draws = {name: each.values[:, 0] for name, each in results.growth.items()}
    draws |= {"log_amplitude": logs[:, middle].mean(axis=1), "log_power": logs}
    return {
        "galaxies_described": results.archive.survey.summary["tracers"][0].get("population"),
        "fits": results.verdict.fits,
        "k": reported.k,
        "growth_of_magnitudes": results.archive.survey.growth_of_magnitudes,
        "results": {name: np.array([each.mean(axis=0), each.std(axis=0, ddof=1)]) for name, each in draws.items()},
    }


def shifts(run, unedited):
    found = {}
    for name, ours in run["results"].items():
        theirs = unedited["results"][name]
        if name == "log_power":
            ours, theirs = (each[:, : min(len(run["k"]), len(unedited["k"]))] for each in (ours, theirs))
        found[name] = np.round((ours[0] - theirs[0]) / np.maximum(ours[1], theirs[1]), 2)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=100, help="the draws of each of two chains (default: %(default)s)")
    figures = {"steps": parser.parse_args().steps}
    chains = ["sampler.chains=2", f"sampler.steps={figures['steps']}"]
    for survey, (file, magnitudes) in SURVEYS.items():
        with tempfile.TemporaryDirectory() as folder:
            config = Path(folder, "survey.toml")
            command(["init", str(data_file(file)), "-o", str(config)])
            logging.disable(logging.WARNING)
            near, far = ares_hpc.load_config(config).catalogs[0].z_range
            edits = {
                "half the volume": [f"catalog.z_range=[{near}, {far / 2 ** (1 / 3)}]"],
                "five smooth terms": ["catalog.selection={kind='empirical', terms=5}"],
                "published Schechter function": [SCHECHTER, *magnitudes],
            }
            runs = figures[survey] = {"unedited": analyse(config, chains)}
            for name, edit in edits.items():
                run = runs[name] = analyse(config, chains + edit)
                run["shifts"] = shifts(run, runs["unedited"])
                print(survey, name, run["results"]["f_sigma8"], run["shifts"], flush=True)
    write_result("local_surveys", figures)


if __name__ == "__main__":
    main()
