"""What it means to agree with the release. Later releases may add to anything."""

from pathlib import Path

import h5py
import numpy as np
from release.programs import command

TOLERANCE = 1e-3  # the solver's default
DRAWN = ("power", "sigma", "mean_density", "bias", "foreground")


def assert_keeps(found, expected, place=""):
    """Every key of `expected` is in `found`, with its value. Arrays of numbers agree to the solver's tolerance."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert isinstance(found, dict) and key in found, f"{place}/{key} is gone"
            assert_keeps(found[key], value, f"{place}/{key}")
    elif isinstance(expected, list) and any(isinstance(item, dict) for item in expected):
        assert len(found) == len(expected), place
        assert_keeps(dict(enumerate(found)), dict(enumerate(expected)), place)
    elif (numbers := np.asarray(expected)).dtype.kind == "f":
        scale = np.abs(numbers[np.isfinite(numbers)]).mean() if np.isfinite(numbers).any() else 0
        assert np.shape(found) == numbers.shape, place
        np.testing.assert_allclose(found, numbers, rtol=TOLERANCE, atol=TOLERANCE * scale / 10, err_msg=place)
    else:
        assert np.asarray(found).tolist() == numbers.tolist(), f"{place} was {expected}, and is {found}"


def steps_done(path):
    with h5py.File(path) as file:
        return file["chains/warmup_done"][:] + file["chains/draws_done"][:]


def assert_goes_on(path, whole, done):
    """The archive is finished. Each chain that had `done` some steps has the release's draws up to its first new one.

    That draw rests on the stored state and on the model alone. Later ones rest on today's tuning too.
    """
    with h5py.File(path) as file, h5py.File(whole) as expected:
        assert file.attrs["status"] == b"finished" and done.any()
        for name in DRAWN:
            found, values = (
                np.hstack([each["warmup_posterior"][name], each["posterior"][name]]) for each in (file, expected)
            )
            assert found.shape == values.shape and np.isfinite(found).all(), name
            errors = np.abs(found - values) / (np.sqrt(np.mean(values**2)) if name == "foreground" else values)
            assert all(errors[chain, : done[chain] + 1].max() <= TOLERANCE for chain in np.flatnonzero(done)), name


def assert_same_draws(path, whole):
    """The archive is finished, and has the draws and fields of the release's undisturbed run."""
    tables = [f"{group}/{name}" for group in ("warmup_posterior", "posterior") for name in DRAWN]
    with h5py.File(path) as file, h5py.File(whole) as expected:
        assert file.attrs["status"] == b"finished"
        for name in (*tables, "fields/mean", "fields/variance", "field_samples/density"):
            values = expected[name][:]
            signed = name.endswith(("foreground", "/mean", "/density"))
            scale = np.sqrt(np.mean(values**2)) if signed else values
            assert file[name].shape == values.shape, name
            assert np.abs((file[name][:] - values) / scale).max() <= TOLERANCE, name


def resume(folder, steps):
    """Run on to `steps`, and make sure that no saved step was drawn again: its time would differ."""

    def seconds():
        with h5py.File(f"{folder}/run.h5") as file:
            return np.hstack([file[f"{prefix}sample_stats/seconds"][:] for prefix in ("warmup_", "")])

    before = seconds()
    text = command(f"run {folder}/run.toml --set sampler.steps={steps}")
    saved = np.isfinite(before)
    assert saved.any() and np.array_equal(seconds()[saved.nonzero()], before[saved]), text
    assert "damaged" not in text and not list(Path(folder).rglob("*.damaged")), text
