"""Running a config inside the test's own process, and comparing archives."""

import hashlib
import itertools
import signal
import time
from contextlib import contextmanager
from unittest import mock

import h5py
import numpy as np

from ares_hpc import signals
from ares_hpc.config import load_config
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Team
from ares_hpc.run.launch import launch
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.store.archive import Archive

RESULT_GROUPS = ("posterior", "warmup_posterior", "sample_stats", "warmup_sample_stats", "fields", "field_samples")


def run_here(path, *overrides, overwrite=False):
    """Run on one process, without starting MPI. Returns the Outcome."""
    with signals.caught():
        return launch(load_config(path, overrides), Team(), overwrite, time.monotonic())


@contextmanager
def after_each_step(action):
    """Call `action(number of steps so far)` whenever a sampler in this process has taken a step."""
    count, step = itertools.count(1), Sampler.step

    def stepping(*args):
        result = step(*args)
        action(next(count))
        return result

    with mock.patch.object(Sampler, "step", stepping):
        yield


def stop_after(steps, number=signal.SIGUSR1):
    """Send this process a signal once it has taken some steps, counted over all chains."""
    return after_each_step(lambda count: count == steps and signal.raise_signal(number))


def results(path):
    """All of an archive that does not depend on a clock, by the dataset's path."""
    with h5py.File(path, "r") as file:
        return {
            f"{group}/{name}": dataset[...]
            for group in RESULT_GROUPS
            for name, dataset in file.get(group, {}).items()
            if name != "seconds"
        }


def assert_identical(path, expected):
    """The archive is finished, and has the same bits as `expected`, which came from `results`."""
    with Archive(path) as archive:
        assert archive.status == "finished"
    found = results(path)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, err_msg=name, strict=True)


def largest_differences(found, expected):
    """By dataset: relative for spectra, and in units of the root mean square for fields. Both came from `results`."""
    assert found.keys() == expected.keys()
    differences = {}
    for name, values in expected.items():
        assert found[name].shape == values.shape, name
        if "stats/" not in name and values.dtype.kind == "f" and values.size:
            scale = values if name.endswith(("power", "sigma")) else np.sqrt(np.mean(values**2))
            differences[name] = float(np.max(np.abs((found[name] - values) / scale)))
    return differences


def assert_close(found, expected, exactly=False):
    """Two results agree to the solver's default tolerance, or in every bit."""
    for name, difference in largest_differences(found, expected).items():
        assert difference <= (0 if exactly else 1e-3), (name, difference)


def steps_done(path):
    """The fewest steps that any chain has in the archive; 0 if there is none yet."""
    try:
        with Archive(path) as archive:
            return int((archive.warmup_done + archive.draws_done).min())
    except InputError:
        return 0


def snapshot(folder):
    """The contents of every file below a folder."""
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}
