import numpy as np
import pytest

from ares_hpc.atomic import replacing
from ares_hpc.errors import InputError
from ares_hpc.store import bundle, files
from ares_hpc.store.bundle import Bundle, write_bundle
from ares_hpc.store.files import Damaged


def write(path, arrays, facts=None):
    shapes = {name: (array.dtype, array.shape) for name, array in arrays.items()}
    write_bundle(path, facts or {}, shapes, arrays.values())


@pytest.mark.parametrize("seed", range(5))
def test_arrays_of_any_type_and_shape_come_back(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(files, "PIECE_BYTES", 40)
    random = np.random.default_rng(seed)
    arrays = {
        kind: np.asarray(100 * random.random(random.integers(0, 5, random.integers(0, 4)))).astype(kind).T
        for kind in ("f4", "f8", ">f8", "i8", "c8", "bool")
    }
    write(tmp_path / "file", arrays, {"step": 3})
    found = Bundle(tmp_path / "file")
    found.verify()
    assert found.facts == {"step": 3}
    for name, array in arrays.items():
        np.testing.assert_array_equal(found.read(name), array, strict=True)
        if array.ndim and len(array):
            np.testing.assert_array_equal(found.read(name, range(1, len(array))), array[1:])
            np.testing.assert_array_equal(
                np.concatenate([found.read(name, rows) for rows in files.pieces(len(array), 20)]), array
            )


def test_every_truncation_and_every_changed_byte_is_noticed(tmp_path):
    path = tmp_path / "file"
    write(path, {"a": np.arange(5.0)}, {"step": 3})
    whole = path.read_bytes()
    cut = [whole[:size] for size in range(len(whole))]
    changed = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(len(whole))]
    for data in [*cut, *changed, whole + b"\0", bytes(len(whole))]:
        path.write_bytes(data)
        with pytest.raises(Damaged):
            Bundle(path).verify()
        with pytest.raises(Damaged):
            list(Bundle(path).stream("a"))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write(tmp_path / "file", {"a": np.ones(3)})
    with pytest.raises(ValueError, match="do not add up"):
        write_bundle(tmp_path / "file", {}, {"a": (np.dtype("f8"), (3,))}, [np.zeros(2)])
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    assert Bundle(tmp_path / "file").read("a").tolist() == [1, 1, 1]


def test_objects_are_never_stored(tmp_path):
    with pytest.raises(TypeError, match="numbers only"):
        write(tmp_path / "file", {"a": np.array([{}])})


def test_a_later_format_is_refused_not_taken_for_damage(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bundle, "FORMAT_VERSION", 4)
        write(tmp_path / "file", {})
    with pytest.raises(InputError, match="format version 4.*upgrade"):
        Bundle(tmp_path / "file")


def test_temporary_names_differ_within_a_process(tmp_path):
    with replacing(tmp_path / "a") as first, replacing(tmp_path / "a") as second:
        assert first != second
        first.touch(), second.touch()
