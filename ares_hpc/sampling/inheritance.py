"""What a warm-up takes from an earlier run: its spectrum as the start and, where it suits the model, its tuning."""

import numpy as np

from ares_hpc.model.block import inside
from ares_hpc.model.free_bins import FreeBins
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.state import Arrays, Tuning, restored


class Inheritance:
    """`earlier` is as for `Sampler`. `tuning` is that run's, if it had this model's bins, parameters and method."""

    def __init__(self, model: Model, earlier: Arrays, collapsed: bool) -> None:
        self._model, self._earlier = model, earlier
        self.tilt = earlier.get("tilt", model.preconditioners.first_tilt)
        self.tuning = self._suitable_tuning(collapsed)

    def start(self, theta: np.ndarray) -> np.ndarray:
        """A chain's start, with the earlier run's spectrum in place of the reference."""
        earlier, spectrum = self._earlier, self._model.spectrum
        bins, count = spectrum.blocks[0], len(spectrum.bins)
        if earlier and isinstance(bins, FreeBins) and spectrum.shape == (1, count):
            power = np.interp(np.log(spectrum.bins.k), np.log(earlier["k"]), np.log(earlier["power"]), np.nan, np.nan)
            change = np.pad(np.nan_to_num(power - np.log(spectrum.bins.reference)), (0, len(theta) - count))
            return inside(theta + change, spectrum.low, spectrum.high)
        return np.clip(earlier["theta"], spectrum.low, spectrum.high) if self.tuning else theta

    def _suitable_tuning(self, collapsed: bool) -> Tuning | None:
        earlier, model = self._earlier, self._model
        shapes = [earlier[name].shape for name in ("k", "theta", "phi") if name in earlier]
        if shapes != [model.bins.k.shape, (model.spectrum.size,), model.counts.start.shape]:
            return None
        tuning = restored(Tuning, earlier)
        if (tuning.spectrum_tuning is None) == collapsed or not np.allclose(earlier["k"], model.bins.k):
            return None
        if paths := tuning.spectrum_tuning:
            try:
                for block in model.spectrum.blocks:
                    block.chart(paths.chart, 0.0)
            except KeyError:
                return None
            has_density = len(paths.mass.matrix) > model.spectrum.size
            if paths.surrogate.centre.size != np.prod(model.spectrum.shape) or (has_density and not model.density):
                return None
        return tuning
