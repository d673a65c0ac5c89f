"""A measurement as the objects of lsstypes, which desilike and the rest of DESI's codes read."""

from typing import Any

import numpy as np

from ares_hpc.analysis.bands.multipoles import data_set_of
from ares_hpc.analysis.measurement import ELLS, Measurement
from ares_hpc.errors import InputError


def to_lsstypes(measurement: Measurement, spectrum: str | int = 0, data_set: int = 0) -> tuple[Any, Any, Any]:
    """The `Mesh2SpectrumPoles`, `WindowMatrix` and `CovarianceMatrix` of one spectrum and data set."""
    try:
        import lsstypes
    except ImportError as error:
        raise InputError(
            f"this export needs the extra ares-hpc[lsstypes] ({error}). Install it: "
            "pip install git+https://github.com/adematti/lsstypes"
        ) from None
    found = measurement.select(spectrum)
    values, shot_noise = data_set_of(found, data_set)
    # lsstypes joins bins by their numbers of modes. These are for a cube whose fundamental is the last bin's width.
    modes = 4 * np.pi / 3 * np.diff(found.k_edges**3)[:, 0] / np.diff(found.k_edges[-1]) ** 3
    bins, attrs = {"k": found.k, "k_edges": found.k_edges, "nmodes": modes}, {"zeff": found.effective_redshift}
    poles, theory = [], []
    for ell, value in zip(ELLS, values, strict=True):
        noise = np.full_like(value, shot_noise * (ell == 0))
        poles.append(lsstypes.Mesh2SpectrumPole(**bins, num_raw=value + noise, num_shotnoise=noise, ell=ell))
        theory.append(lsstypes.Mesh2SpectrumPole(k=found.k_theory, num_raw=0 * found.k_theory, ell=ell))
    observable, window = lsstypes.Mesh2SpectrumPoles(poles, attrs=attrs), found.weights.reshape(values.size, -1)
    return (
        observable,
        lsstypes.WindowMatrix(window, observable, lsstypes.Mesh2SpectrumPoles(theory), attrs),
        lsstypes.CovarianceMatrix(found.covariance, observable),
    )
