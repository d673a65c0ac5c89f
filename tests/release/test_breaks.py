"""The compatibility tests fail when they should: on a changed default, and on a renamed stored name."""

import inspect
import json
import shutil
import struct
import zlib
from pathlib import Path

import h5py
import pytest
from release import programs
from release.checks import assert_keeps, assert_same_draws, resume

import ares_hpc

pytestmark = pytest.mark.usefixtures("as_released")


def change_default(monkeypatch, function, name, value):
    optional = [each for each in inspect.signature(function).parameters.values() if each.default is not each.empty]
    defaults = {each.name: each.default for each in optional if each.kind is each.POSITIONAL_OR_KEYWORD}
    assert name in defaults
    monkeypatch.setattr(function, "__defaults__", tuple((defaults | {name: value}).values()))


def rename_in_checkpoint(path, old, new):
    """The checkpoint stays sound, as if the program had another name for one of its arrays."""
    content = path.read_bytes()
    length = struct.unpack_from("<I", content, 8)[0]
    header = content[16 : 16 + length].replace(f'"{old}"'.encode(), f'"{new}"'.encode())
    path.write_bytes(
        content[:8] + struct.pack("<II", len(header), zlib.crc32(header)) + header + content[16 + length :]
    )


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [("sampler", "seed", 2), ("cosmology", "t_cmb", 2.8), ("spectrum", "reference", "eisenstein_hu")],
)
def test_a_changed_default_of_a_key_is_caught_and_refuses_a_resume(monkeypatch, answers, section, key, value):
    settings = type(getattr(ares_hpc.load_config("keys/minimal.toml"), section))
    change_default(monkeypatch, settings.__init__, key, value)
    with pytest.raises(AssertionError, match=f"{section}/{key}"):
        assert_keeps(programs.settings(), answers["settings"])
    assert f"{section}.{key}" in programs.command("run collapsed-stopped/run.toml", status=2)


def test_a_changed_default_of_an_argument_is_caught(monkeypatch, answers):
    with ares_hpc.open_archive(programs.RUN) as results:
        change_default(monkeypatch, type(results).wiggles, "width", 0.2)
    with pytest.raises(AssertionError, match="wiggles/width"):
        assert_keeps(programs.signatures(), answers["signatures"])


@pytest.mark.parametrize("name", ["spectrum/n_modes", "sample_stats/solves", "posterior/foreground"])
def test_a_renamed_dataset_is_caught(name):
    with h5py.File(shutil.copy("collapsed-whole/run.h5", "renamed.h5"), "r+") as file:
        file.move(name, f"{name}_renamed")
    with pytest.raises(AssertionError, match=f"{name} is gone"):
        assert_keeps(programs.stored_names("renamed.h5"), programs.stored_names("collapsed-whole/run.h5"))


@pytest.mark.slow
def test_a_renamed_array_of_a_checkpoint_is_caught():
    newest = max(Path("collapsed-stopped/run.h5.state/chain-0001").glob("checkpoint-*"))
    content = newest.read_bytes()
    arrays = json.loads(content[16 : 16 + struct.unpack_from("<I", content, 8)[0]])["arrays"]
    # The solver's first guess and its preconditioner change no draw, so a run can lose them.
    names = [name for name in arrays if name not in ("observed/solution", "shared/tilt")]
    assert len(names) > 3
    resume(shutil.copytree("collapsed-stopped", "intact"), steps=12)
    for number, name in enumerate(names):
        print("renaming", name)
        folder = shutil.copytree("collapsed-stopped", f"renamed-{number}")
        rename_in_checkpoint(Path(folder, *newest.parts[1:]), name, f"{name}_renamed")
        with pytest.raises(Exception):  # noqa: B017 (a refusal, a crash or other draws: any fails the test of resuming)
            resume(folder, steps=12)
            assert_same_draws(f"{folder}/run.h5", "intact/run.h5")
