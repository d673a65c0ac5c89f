"""The result of a fit to measured distances, and the file that keeps it."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.inputs.frames import to_equatorial
from ares_hpc.text import read_lines

FORMAT = "ares-hpc flow 1"
NAMES = ("beta", "external_x", "external_y", "external_z", "zero_point", "dispersion", "error_scale", "outlier_share")
"""The external flow is in Galactic axes, in km/s like the dispersion. The zero point is in magnitudes."""


@dataclass(frozen=True, eq=False)
class Flow:
    """The parameters `NAMES`, as `by_sample` (field sample, parameter): what they are if that sample is the truth.

    `noise` is their covariance given the field. `samples` (chain, draw) and `fingerprint` identify the samples, and
    `sigma8` is the linear σ8 of each. `objects` were fitted, and `outliers` are the rows, from 0, that probably are.
    """

    by_sample: np.ndarray
    noise: np.ndarray
    sigma8: np.ndarray
    samples: list[list[int]]
    fingerprint: str
    linear: bool
    objects: int
    outliers: list[int]

    @property
    def mean(self) -> np.ndarray:
        return self.by_sample.mean(axis=0)

    @property
    def covariance(self) -> np.ndarray:
        """Marginalised over the fields."""
        return self.noise + np.cov(self.by_sample.T)

    @property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """The value and error of each parameter, and of "f_sigma8"."""
        product = self.beta_by_sample * self.sigma8
        error = np.sqrt(product.var(ddof=1) + self.noise[0, 0] * self.sigma8.mean() ** 2)
        pairs = zip(self.mean.tolist(), np.sqrt(np.diag(self.covariance)).tolist(), strict=True)
        return dict(zip(NAMES, pairs, strict=True)) | {"f_sigma8": (float(product.mean()), float(error))}

    @property
    def beta_by_sample(self) -> np.ndarray:
        return self.by_sample[:, 0]

    @property
    def external_by_sample(self) -> np.ndarray:
        """In equatorial axes."""
        return to_equatorial(self.by_sample[:, 1:4], "galactic")

    @property
    def dispersion(self) -> float:
        return float(self.mean[NAMES.index("dispersion")])

    @property
    def shared_covariance(self) -> np.ndarray:
        """The `noise` of β over its value, and of the external flow in equatorial axes."""
        change = np.diag([1 / self.mean[0], 0, 0, 0])
        change[1:, 1:] = to_equatorial(np.eye(3), "galactic").T
        return change @ self.noise[:4, :4] @ change.T

    def to_json(self) -> str:
        record = {"format": FORMAT, "names": NAMES, "estimates": self.estimates, "covariance": self.covariance}
        lines = (
            f" {json.dumps(key)}: {json.dumps(value, default=lambda array: array.tolist())}"
            for key, value in (record | asdict(self)).items()
        )
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def read(cls, path: str | Path) -> "Flow":
        text = "\n".join(read_lines(Path(path)))
        try:
            record = json.loads(text)
            arrays = {name: np.array(record[name], float) for name in ("by_sample", "noise", "sigma8")}
            arrays["samples"] = np.array(record["samples"], int).reshape(-1, 2)
            count, size = len(arrays["samples"]), len(NAMES)
            whole = [each.shape for each in arrays.values()] == [(count, size), (size, size), (count,), (count, 2)]
            if record["format"] == FORMAT and whole and all(np.isfinite(each).all() for each in arrays.values()):
                values = {each.name: record[each.name] for each in fields(cls)} | arrays
                return cls(**values | {"samples": arrays["samples"].tolist()})
        except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
            pass
        raise InputError(f"{path} is not a whole fit: write one with `ares-hpc flow ARCHIVE TABLE -o FILE`")
