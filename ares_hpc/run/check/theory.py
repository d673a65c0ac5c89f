"""What `check` says of a theory. It is the one place beside a run where the theory is loaded and tried."""

import time
from collections.abc import Iterator

import numpy as np

from ares_hpc.model.spectrum import SpectrumModel
from ares_hpc.model.theory import TRIALS, Theory

# A path evaluates the theory at about this many points, with a difference by each parameter at each.
POINTS_IN_A_PATH = 20


def try_theory(spectrum: SpectrumModel) -> Iterator[str]:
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
