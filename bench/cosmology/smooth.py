"""The baryon wiggles that the smooth prior and free bins find in the paper's mock.

python -m bench.cosmology.smooth RUNS
"""

import numpy as np

from ares_hpc import open_archive
from bench.common import write_result
from bench.cosmology.runs import arguments, draws, sample_paper, worst_tau

WIGGLE_RANGE = (0.03, 0.2)


def wiggles(archive):
    """Fit P / P_no_wiggle = c + A (P_true / P_no_wiggle − 1) to the posterior's mean, with its covariance."""
    with open_archive(archive) as results:
        chosen = (results.k > WIGGLE_RANGE[0]) & (results.k < WIGGLE_RANGE[1])
        smooth = results.bins["no_wiggle"][chosen]
        ratio = draws(results, "power")[:, chosen] / smooth
        design = np.column_stack([np.ones(len(smooth)), results.bins["truth"][chosen] / smooth - 1])
        # The inverse of a covariance from N draws of n bins is too large by N / (N − n).
        weighted = np.linalg.solve(np.cov(ratio.T), design).T * (1 - len(smooth) / len(ratio))
        covariance = np.linalg.inv(weighted @ design)
        amplitude = (covariance @ weighted @ ratio.mean(axis=0))[1]
        figures = {"draws": len(ratio), "amplitude": amplitude, "error": covariance[1, 1] ** 0.5}
        return figures | {"worst_tau": worst_tau(results)}


def main():
    options, priors = arguments(__doc__, steps=300), {"smooth": {"spectrum": {"prior": "smooth"}}, "free": {}}
    archives = {name: sample_paper(options.folder, name, options.steps, **keys)[0] for name, keys in priors.items()}
    write_result("cosmology_smooth", {name: wiggles(archive) for name, archive in archives.items()})


if __name__ == "__main__":
    main()
