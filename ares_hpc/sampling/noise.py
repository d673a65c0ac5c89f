"""Which catalogues' noise the data can measure, and how much Poisson's noise adds to a spectrum."""

import numpy as np

from ares_hpc.mesh.team import to_host
from ares_hpc.model.counts import Counts
from ares_hpc.sampling.wiener import Wiener

# A catalogue overlaps the others if they have as many galaxies, voxel by voxel, as this share of its own.
OVERLAP = 0.25
# In nearly empty voxels the counts are far from Gaussian, and single galaxies would set the noise's amplitude. It is
# sampled only if they move it by less than this.
SPARSENESS = 0.03


def measurable_noise(counts: Counts) -> np.ndarray:
    """For each tracer. Collective."""
    tracers, everyone = counts.survey.tracers, np.zeros(counts.observed.size)
    places = [where if isinstance(where, slice) else to_host(where) for where in counts.where]
    # Weighted counts have the signal-to-noise ratio of so many equal galaxies.
    numbers = [np.square(tracer.mean_count * tracer.response, dtype=float) / tracer.variance for tracer in tracers]
    for where, own in zip(places, numbers, strict=True):
        everyone[where] += own
    sums = [
        [np.minimum(own, everyone[where] - own).sum(), own.sum(), np.sum(1 / own), len(own)]
        for where, own in zip(places, numbers, strict=True)
    ]
    shared, total, inverse, voxels = counts.mesh.team.sum(sums).T
    return np.asarray((shared > OVERLAP * total) & (np.sqrt(inverse) < SPARSENESS * voxels))


def poisson_power(wiener: Wiener, k: float) -> float:
    """1 / (b² n) in (Mpc/h)³, averaged over the survey as its information on the power at k is. Collective."""
    shell = np.abs(wiener.signal.bins.k - k).argmin()
    weight, variance = np.square(wiener.forward.a, dtype=float), wiener.signal.mean_variance(wiener.monopole)[shell]
    share = weight / (1 + weight * variance) ** 2
    noise, total = wiener.mesh.team.sum([share.sum(), share @ weight])
    kaiser = np.exp(wiener.monopole - wiener.profile[0])[shell]
    return float(wiener.mesh.box.voxel_volume * noise / total / kaiser)
