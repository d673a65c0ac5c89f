"""The theories that `[theory]` offers. Each is a function `power(k, **parameters)`, in h/Mpc and (Mpc/h)³."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import ModuleType

import numpy as np
import scipy

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.theory import BAO_DEFAULTS, TheorySettings, UserFunction, varied
from ares_hpc.errors import InputError
from ares_hpc.theory.camb_table import camb_transfer
from ares_hpc.theory.cosmology import linear_growth, volume_distance
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu
from ares_hpc.theory.transfer_functions import with_wiggles, without_wiggles

Power = Callable[..., np.ndarray]
Transfer = Callable[[np.ndarray, CosmologySettings], np.ndarray]

# σ8² is a sum over these wavenumbers.
SIGMA8_K = np.geomspace(5e-4, 8.0, 128)
_X = 8 * SIGMA8_K
_SIGMA8_WEIGHTS = SIGMA8_K**3 * (3 * (np.sin(_X) - _X * np.cos(_X)) / _X**3) ** 2
_SIGMA8_WEIGHTS *= math.log(SIGMA8_K[1] / SIGMA8_K[0]) / (2 * math.pi**2)
# A Gaussian filter of this width in log10 k removes the baryon wiggles and keeps the broadband.
SMOOTHING = 0.25


def load_theory(settings: TheorySettings, fiducial: CosmologySettings) -> Power:
    """This runs a user's file, or CAMB. Parameters that the function is not given stay as in `fiducial`."""
    if isinstance(settings.model, UserFunction):
        return load_function(settings.model)
    if settings.model == "bao":
        return bao_template(camb_transfer([fiducial]) if settings.template == "camb" else with_wiggles, fiducial)
    corners = [varied(fiducial, corner) for corner in settings.corners()]
    transfer = camb_transfer(corners) if settings.model == "camb" else with_wiggles
    return linear_theory(transfer, fiducial, settings.redshift or 0.0, [corner.omega_m for corner in corners])


def linear_theory(transfer: Transfer, fiducial: CosmologySettings, redshift: float, matter: Sequence[float]) -> Power:
    """The linear spectrum at a redshift, as it appears in a map that was made with the fiducial distances.

    True lengths are q times those in the map, averaged over directions, so the map shows P(k / q) / q³. σ8 is today's.
    Of the parameters only Ωm changes q and the growth, so both are tabulated over the range of Ωm in `matter`.
    """
    nodes = np.unique(np.geomspace(min(matter), max(matter), 65))
    backgrounds = [varied(fiducial, {"omega_m": node, "baryon_fraction": 0.5}) for node in nodes.tolist()]
    stretches = np.array([volume_distance(each, redshift) for each in backgrounds]) / volume_distance(
        fiducial, redshift
    )
    growths = np.exp([linear_growth(each, [0, math.log1p(redshift)])[0][1] for each in backgrounds])

    # Differences by n_s and σ8 reuse this, which is nearly all the work.
    @lru_cache(maxsize=8)
    def shape(wavenumbers: bytes, **parameters: float) -> tuple[np.ndarray, np.ndarray]:
        """ln k and P / k^n_s, at the true wavenumbers and then at those for σ8."""
        cosmology, k = varied(fiducial, parameters), np.frombuffer(wavenumbers)
        stretch, amplitude = (np.interp(cosmology.omega_m, nodes, table) for table in (stretches, growths))
        both = np.concatenate([k / stretch, SIGMA8_K])
        squared = transfer(both, cosmology) ** 2
        squared[: len(k)] *= amplitude**2 / stretch**3
        return np.log(both), squared

    def power(k: np.ndarray, n_s: float = fiducial.n_s, sigma8: float = fiducial.sigma8, **others: float) -> np.ndarray:
        log_k, squared = shape(np.asarray(k, dtype=float).tobytes(), **others)
        both = squared * np.exp(n_s * log_k)
        return both[: len(k)] * (sigma8**2 / (_SIGMA8_WEIGHTS @ both[len(k) :]))

    return power


def bao_template(transfer: Transfer, fiducial: CosmologySettings) -> Power:
    """P_smooth(k) [1 + wiggles (O(k / alpha) − 1) exp(−k² damping² / 2)], where O is P / P_smooth.

    P is the fiducial linear spectrum. P_smooth is Eisenstein and Hu's form without wiggles, which belongs to their fit.
    For another transfer function it is multiplied by the smoothed ratio of the two, so that O holds only wiggles.
    """
    log_k, step = np.linspace(-4, 1, 5001, retstep=True)
    k_table, smooth = 10**log_k, eisenstein_hu(fiducial, wiggles=False)
    ratio = (transfer(k_table, fiducial) / without_wiggles(k_table, fiducial)) ** 2
    broadband = (
        1.0 if transfer is with_wiggles else scipy.ndimage.gaussian_filter1d(ratio, SMOOTHING / step, mode="nearest")
    )
    smooth, oscillation = Spectrum(k_table, smooth(k_table) * broadband), ratio / broadband - 1

    def power(k: np.ndarray, **parameters: float) -> np.ndarray:
        alpha, damping, wiggles = ((BAO_DEFAULTS | parameters)[name] for name in ("alpha", "damping", "wiggles"))
        kept = wiggles * np.exp(-((k * damping) ** 2) / 2)
        return smooth(k) * (1 + kept * np.interp(k / alpha, k_table, oscillation))

    return power


def load_function(source: UserFunction) -> Power:
    """Run the file as a module. It may import modules that lie beside it."""
    module = sys.modules["ares_hpc_user_theory"] = ModuleType("ares_hpc_user_theory")
    module.__file__ = str(source.file)
    if str(source.file.parent) not in sys.path:
        sys.path.append(str(source.file.parent))
    try:
        text = source.file.read_bytes()
    except OSError as error:
        raise InputError(
            f"theory.model: cannot read {source.file}: {error.strerror}. Relative paths start at the config's folder."
        ) from None
    try:
        exec(compile(text, source.file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"theory.model: loading {source.file} raised {describe_failure(error)}") from None
    function = getattr(module, source.function, None)
    if not callable(function):
        own = [name for name, item in vars(module).items() if getattr(item, "__module__", "") == module.__name__]
        raise InputError(
            f"theory.model: {source.file} has no function {source.function!r}. It defines: {', '.join(own) or 'none'}."
        )
    return function


def describe_failure(error: BaseException) -> str:
    """An exception in words, with the last line of the user's file that it passed through."""
    place, step = "", error.__traceback__
    while step is not None:
        if step.tb_frame.f_globals.get("__name__") == "ares_hpc_user_theory":
            place = f" in line {step.tb_lineno}"
        step = step.tb_next
    return f"{type(error).__name__}{place}: {error}"
