"""The paper's figures of merit, from the results of a run."""

from dataclasses import replace
from typing import Any

import numpy as np

from ares_hpc.analysis.results import Results
from ares_hpc.analysis.samples import TWO_SIGMA
from ares_hpc.survey.projected import ProjectedSurvey

SETTLED = 0.1
FAR_APART = 10
"""In fundamental modes. The mask hardly couples bins so far apart, so their correlations are Monte Carlo noise."""
WIGGLE_RANGE = (0.03, 0.2)
NYQUIST_SHARES = (0.0, 0.2, 0.4, 0.7, 1.0)
SUNK = 1e-3


def typical_drift(results: Results) -> np.ndarray:
    """The first chain's P / P_true at each step, as a median over the bins below the Nyquist wavenumber."""
    return np.median(1 + results.drift()[0][:, results.k < results.box.k_nyquist], axis=1)


def burn_in(results: Results) -> dict[str, Any]:
    """The steps until the typical bin is within 10% of its final level, and until bins first enter their 2σ band."""
    drift = typical_drift(results)
    level = np.median(drift[results.config.sampler.warmup // 2 :])
    figures: dict[str, Any] = {"typical_bin": _first_step(np.abs(drift / level - 1) < SETTLED)}
    if len(results.spectrum) > 100:
        low, high = results.spectrum.interval(TWO_SIGMA)
        power = (1 + results.drift()[0]) * results.bins["truth"]
        arrived = np.maximum.accumulate((low < power) & (power < high)).mean(axis=1)
        figures |= {"nine_bins_in_ten": _first_step(arrived >= 0.9), "all_bins": _first_step(arrived == 1)}
    return figures


def mixing(results: Results) -> dict[str, Any]:
    """A correlation length that the chains are too short to show is None."""
    lengths = np.sort(results.correlation_length)
    ranks = {"median": len(lengths) // 2, "nine_bins_in_ten": int(0.9 * len(lengths)), "longest": -1}
    per_step, per_sample = results.cost("ffts")
    return {
        "correlation_length": {name: _finite(lengths[rank]) for name, rank in ranks.items()},
        "slowest_k": results.k[results.correlation_length.argmax()],
        "lowest_ess": results.diagnostics["power"].ess_bulk.min(),
        "ffts_per_step": per_step,
        "ffts_per_effective_sample": per_sample,
        "sunk_bins_k": results.k[results.spectrum.values[-1] < SUNK * results.bins["truth"]],
    }


def correlations(results: Results) -> dict[str, Any]:
    """The largest of many estimates is partly the luckiest, so figures that expose that bias stand beside it.

    `held_out` picks the largest pair in one half of the draws and measures it in the other, both ways round.
    """
    first, second = np.triu_indices(len(results.k), 1)
    values = results.spectrum.correlation[first, second]
    largest = np.nanargmax(np.abs(values))
    far = results.k[second] - results.k[first] > FAR_APART * results.box.k_fundamental
    halves = [
        replace(results.spectrum, values=half).correlation[first, second]
        for half in np.array_split(results.spectrum.values, 2)
    ]
    picks = [np.nanargmax(np.abs(half)) for half in halves]
    held_out = [np.sign(halves[a][picks[a]]) * halves[1 - a][picks[a]] for a in (0, 1)]
    return {
        "largest": values[largest],
        "largest_k": results.k[[first[largest], second[largest]]],
        "largest_below_nyquist": np.nanmax(np.abs(values[results.k[second] < results.box.k_nyquist])),
        "largest_far_apart": np.nanmax(np.abs(values[far])),
        "held_out": np.mean(held_out),
        "median_of_neighbours": np.nanmedian(values[second == first + 1]),
    }


def wiggles(results: Results) -> dict[str, Any]:
    """Fit P / P_no_wiggle = c + A (P_true / P_no_wiggle − 1) to the posterior's mean, with its covariance.

    A is 1 for the true wiggles and 0 for the prior's centre.
    """
    chosen = (results.k > WIGGLE_RANGE[0]) & (results.k < WIGGLE_RANGE[1])
    smooth, truth = results.bins["no_wiggle"], results.bins["truth"]
    ratio = results.spectrum.divided_by(smooth)
    design = np.column_stack([np.ones(chosen.sum()), (truth / smooth - 1)[chosen]])
    weighted = np.linalg.solve(ratio.covariance[np.ix_(chosen, chosen)], design).T
    covariance = np.linalg.inv(weighted @ design)
    gain = results.likelihood(chosen & results.resolved)(truth, relative_to=smooth, check=False)
    return {
        "amplitude": (covariance @ weighted @ ratio.mean[chosen])[1],
        "error": np.sqrt(covariance[1, 1]),
        "log_likelihood_over_no_wiggle": {"value": gain.value, "error": gain.error, "problem": gain.problem},
    }


def coverage(results: Results) -> dict[str, float]:
    """The share of bins whose true power lies within the 1σ and the 2σ band."""
    bands = {"one_sigma": results.spectrum.interval(), "two_sigma": results.spectrum.interval(TWO_SIGMA)}
    truth = results.bins["truth"]
    return {name: float(np.mean((low < truth) & (truth < high))) for name, (low, high) in bands.items()}


def recovery(results: Results) -> list[dict[str, Any]]:
    """In ranges of k, the power over that of the true field, which in turn is given over the linear power."""
    bins, ranges = results.bins, []
    realised = realised_power(results)
    edges = np.multiply(NYQUIST_SHARES, results.box.k_nyquist)
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        weights = bins["n_modes"] * ((low <= results.k) & (results.k < high))
        ratio = np.average(results.spectrum.values / realised, axis=1, weights=weights)
        ranges.append(
            {
                "k": [low, high],
                "true_over_linear": np.average(realised / bins["reference"], weights=weights),
                "found_over_true": ratio.mean(),
                "error": ratio.std(),
            }
        )
    return ranges


def realised_power(results: Results) -> np.ndarray:
    power = ProjectedSurvey(results.archive.file["survey"]).truth_realised(
        results.bins["k_low"], results.bins["k_high"]
    )
    assert power is not None
    return power


def _first_step(reached: np.ndarray) -> int | None:
    return int(reached.argmax()) + 1 if reached.any() else None


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
