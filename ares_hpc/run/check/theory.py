"""What `check` says of a theory. It is the one place beside a run where the theory is loaded and tried."""

import logging
import time
from collections.abc import Iterator

import numpy as np

from ares_hpc.config import Config
from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.theory import TRIALS, Theory

logger = logging.getLogger(__name__)

# A path evaluates the theory at about this many points, with a difference by each parameter at each.
POINTS_IN_A_PATH = 20
# Above this share of the Nyquist wavenumber, some 5% or more of a counted spectrum is aliased from smaller scales.
ALIASED = 0.7


def try_theory(config: Config, spectrum: SpectrumModel) -> Iterator[str]:
    """Raises the InputError that `run` would."""
    theory = spectrum.blocks[0]
    if not isinstance(theory, Theory):
        return
    theory.start(1.0, np.random.default_rng(0))
    began = time.process_time()
    theory.survey_prior()
    seconds = (time.process_time() - began) / TRIALS * POINTS_IN_A_PATH * (theory.size + 1)
    yield (
        f"Theory: {', '.join(theory.names)}, on {len(theory.k):,} shells up to k = {theory.k[-1]:.3g} h/Mpc; "
        f"it adds up to {seconds:.2g} s to a step"
    )
    limit = ALIASED * spectrum.bins.box.k_nyquist
    if theory.k[-1] > limit and any(catalog.grid is None for catalog in config.catalogs):
        logger.warning(
            "the theory reaches k = %.3g h/Mpc, where counts in voxels hold power that is aliased from smaller scales. "
            "Set theory.k_max to %.2g or less, or use more cells.",
            *(theory.k[-1], limit),
        )
