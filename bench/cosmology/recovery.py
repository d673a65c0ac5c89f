"""Four parameters of the paper's mock: sampled directly, and by Cobaya from the likelihood of a run with free bins.

python -m bench.cosmology.recovery RUNS
"""

import time

import cobaya
import numpy as np

from ares_hpc import open_archive
from ares_hpc.analysis.bands import band_likelihood
from ares_hpc.analysis.bands.component import Bands
from ares_hpc.config.box import PAPER_COSMOLOGY, CosmologySettings
from ares_hpc.theory.models import linear_theory
from ares_hpc.theory.transfer_functions import with_wiggles
from bench.common import write_result
from bench.cosmology.runs import RANGES, THEORY, TRUTH, arguments, draws, sample_paper, taus, worst_tau

FIDUCIAL = CosmologySettings(**PAPER_COSMOLOGY)
POWER = linear_theory(with_wiggles, FIDUCIAL, 0.0, RANGES["omega_m"])
K = np.geomspace(0.004, 0.16, 100)


class EisensteinHu(cobaya.Theory):
    """Stands where CAMB would, in its units."""

    params = dict.fromkeys(RANGES)

    def calculate(self, state, want_derived=True, **parameters):
        state["parameters"] = parameters

    def get_Hubble(self, z):  # noqa: N802 (Cobaya's name)
        return np.array([100 * FIDUCIAL.h])

    def get_Pk_grid(self, var_pair, nonlinear):  # noqa: N802
        return K * FIDUCIAL.h, [0.0], [POWER(K, **self.current_state["parameters"]) / FIDUCIAL.h**3]


def cost(archive, seconds):
    with open_archive(archive) as results:
        tau, ffts = worst_tau(results), results.cost("ffts")[0]
        figures = {"draws": results.draws_done.sum(), "worst_tau": tau, "cpu_seconds_per_step": seconds}
    return figures | {"cpu_seconds_per_sample": seconds * tau, "ffts_per_sample": ffts * tau}


def by_cobaya(archive):
    began = time.process_time()
    likelihood = band_likelihood(archive, k_max=THEORY["k_max"])
    built, power = time.process_time(), POWER(likelihood.k)
    for _ in range(1000):
        likelihood(power)
    timing = {"cpu_seconds_to_build": built - began, "cpu_seconds_per_value": (time.process_time() - built) / 1000}
    parameters = {
        name: {"prior": {"min": low, "max": high}, "ref": (low + high) / 2, "proposal": (high - low) / 20}
        for name, (low, high) in RANGES.items()
    }
    info = {
        "likelihood": {"bands": {"external": Bands, "archive": str(archive), "k_max": THEORY["k_max"], "redshift": 0}},
        "theory": {"eisenstein_hu": EisensteinHu},
        "params": parameters,
        "sampler": {"mcmc": {"seed": 1, "Rminus1_stop": 0.01, "measure_speeds": False}},
    }
    chain = cobaya.run(info)[1].products(skip_samples=0.2)["sample"]
    return {"mean": chain.mean(), "sd": np.sqrt(np.diag(chain.cov())), "steps": chain["weight"].sum(), **timing}


def main():
    options = arguments(__doc__, steps=300)
    free, fitted = (
        sample_paper(options.folder, name, options.steps, **keys)
        for name, keys in (("free", {}), ("theory", {"theory": THEORY}))
    )
    with open_archive(fitted[0]) as results:
        found = draws(results, "theory")
        direct = {"mean": found.mean(axis=0), "sd": found.std(axis=0), "tau": taus(results)["theory"]}
    direct["sigma_from_truth"] = (direct["mean"] - list(TRUTH.values())) / direct["sd"]
    indirect = by_cobaya(free[0])
    indirect["sigma_from_direct"] = (indirect["mean"] - direct["mean"]) / direct["sd"]
    indirect["width_over_direct"] = indirect["sd"] / direct["sd"]
    costs = {"free": cost(*free), "theory": cost(*fitted)}
    write_result("cosmology_recovery", {"truth": TRUTH, "direct": direct, "cobaya": indirect, "cost": costs})


if __name__ == "__main__":
    main()
