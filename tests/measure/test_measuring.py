"""`measure` from catalogues to files: batches, resuming, layouts and refusals."""

import gc
import logging
import tomllib
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tomli_w
from astropy.table import Table
from ducc0 import nufft
from scipy.special import eval_legendre
from support import catalogs
from support.launch import ares

import ares_hpc
from ares_hpc.analysis.measurement import Measurement
from ares_hpc.analysis.quadratic.estimator import Estimator
from ares_hpc.cli.main import main
from ares_hpc.errors import InputError
from ares_hpc.mesh.team import Interrupted

CAP = {"ra": (-35, 35), "dec": (-35, 35), "z": (0.04, 0.1)}
BOX = {"cells": [10, 16, 16], "length": [300, 480, 480], "corner": [40, -240, -240]}
PROBES = 4


def galaxies(seed, count=6000, twins=0):
    """Poisson points. So many `twins` lie next to others, which adds a white power."""
    own = catalogs.points(count, **CAP, seed=seed)
    return catalogs.join(own, catalogs.take(own | {"Z": own["Z"] * (1 + 1e-6)}, np.arange(twins)))


def shuffled(seed, table):
    own = galaxies(1000 + seed, 5 * len(table["Z"]))
    return own | {"Z": np.random.default_rng(seed).choice(table["Z"], len(own["Z"]))}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("measure")
    for seed in range(3):
        Table(own := galaxies(seed, twins=3000)).write(folder / f"{seed}.fits")
        Table(shuffled(seed, own)).write(folder / f"{seed}-randoms.fits")
    catalog = {
        "file": "0.fits",
        "randoms": "0-randoms.fits",
        "z_range": CAP["z"],
        "columns": {"lon": "RA", "lat": "DEC", "z": "Z"},
        "check_response": False,
        "repeats": "keep",
    }
    sections = {"box": BOX, "catalog": [catalog], "spectrum": {"edges": [0.02, 0.05, 0.08]}}
    (folder / "cap.toml").write_text(tomli_w.dumps(sections))
    return folder


def command(folder, output, seeds=range(3)):
    data, randoms = ([str(folder / f"{seed}{end}.fits") for seed in seeds] for end in ("", "-randoms"))
    return [
        "measure",
        str(folder / "cap.toml"),
        "--data",
        *data,
        "--randoms",
        *randoms,
        f"--probes={PROBES}",
        f"-o{output}",
    ]


@pytest.fixture(scope="module")
def batch(folder):
    assert main(command(folder, folder / "batch.h5")) == 0
    return Measurement.load(folder / "batch.h5")


def assert_alike(found, batch, sigmas=0.03):
    assert np.abs((found.poles - batch.poles[: len(found.poles)]) / batch.errors).max() <= sigmas


def test_the_file_has_the_documented_datasets_and_a_figure(folder, batch):
    with h5py.File(folder / "batch.h5") as file:
        shapes = {name: file[name].shape for name in ("k", "k_edges", "poles", "covariance", "mean", "scatter")}
        assert list(file["ells"]) == [0, 2, 4]
        assert np.array_equal(file["scatter"], batch.poles.std(axis=0, ddof=1))
    assert list(shapes.values()) == [(2,), (2, 2), (3, 3, 2), (6, 6), (3, 2), (3, 2)]
    assert (folder / "batch.png").read_bytes().startswith(b"\x89PNG")
    assert 0.06 < batch.effective_redshift < 0.09


def test_the_text_export_holds_the_same_numbers(folder, batch, tmp_path):
    assert main(["export", str(folder / "batch.h5"), "multipoles", "-o", str(tmp_path / "p.txt")]) == 0
    rows, covariance, weights = (np.loadtxt(tmp_path / f"p{end}.txt") for end in ("", "_covariance", "_weights"))
    assert np.allclose(rows[:, 5:8].reshape(3, 2, 3).swapaxes(1, 2), batch.poles)
    assert np.allclose(covariance, batch.covariance)
    theory = (1 + weights[:, 0]) / weights[:, 1]
    assert np.allclose(theory @ weights[:, 2:], batch.expected(theory.reshape(3, -1)).ravel())


def test_the_configs_own_galaxies_are_measured_as_a_data_set_is(folder, batch):
    assert_alike(ares_hpc.measure(folder / "cap.toml", probes=PROBES), batch)


def test_data_sets_of_other_densities_get_their_own_shot_noise_in_constant_memory(folder, batch):
    """Twins add the power 2 twins V / N². The geometry's own data have nearly twice the density."""
    held, sets = [], 24

    def data():
        for seed in range(sets):
            gc.collect() if seed in (4, sets - 1) else None
            held.append(tracemalloc.get_traced_memory()[0])
            tracemalloc.start() if seed == 2 else None
            yield galaxies(10 + seed, 4000, 800)

    randoms = (shuffled(seed, galaxies(10 + seed, 4000, 800)) for seed in range(sets))
    try:
        found = ares_hpc.measure(folder / "cap.toml", data(), randoms)
    finally:
        tracemalloc.stop()
    assert held[-1] - held[4] < 4800 * 3 * 8  # which is one data set
    volume = np.radians(70) * 2 * np.sin(np.radians(35)) * np.diff(catalogs.distance(np.array(CAP["z"])) ** 3)[0] / 3
    assert np.allclose(found.shot_noise / batch.shot_noise[0], 9000 / 4800, rtol=0.03)
    truth = np.outer([2 * 800 * volume / 4800**2, 0, 0], np.ones_like(found.k_theory))
    bias = (found.mean - found.expected(truth)) / found.scatter * np.sqrt(sets)
    assert np.abs(bias).max() < 3.5
    with_the_geometrys_noise = (found.shot_noise.mean() - batch.shot_noise[0]) / found.scatter[0] * np.sqrt(sets)
    assert (bias[0] + with_the_geometrys_noise).min() > 3.5
    residuals = (found.poles - found.mean).reshape(sets, -1).T
    chi2 = np.sum(residuals * np.linalg.solve(found.covariance, residuals)) / (freedom := 6 * (sets - 1))
    assert abs(chi2 - 1) < 3 * np.sqrt(2 / freedom)


def test_a_stopped_batch_resumes_without_probing_again(folder, batch, tmp_path, monkeypatch, caplog):
    poles, calls, words = Estimator.poles, [], command(folder, tmp_path / "out.h5")

    def stop_at_the_second(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise Interrupted
        return poles(*arguments)

    monkeypatch.setattr(Estimator, "poles", stop_at_the_second)
    assert main(words) == 75
    assert len(Measurement.load(tmp_path / "out.h5").data) == 1
    monkeypatch.delattr(Estimator, "calibrate")
    with caplog.at_level(logging.INFO):
        assert main(words) == main(words) == 0
    resumed = Measurement.load(tmp_path / "out.h5")
    assert len(calls) == 4 and resumed.data == batch.data
    assert np.array_equal(resumed.poles, batch.poles) and np.array_equal(resumed.covariance, batch.covariance)


@pytest.mark.parametrize(
    ("seeds", "more", "words"),
    [
        ((0, 2), [], "holds other data sets, from number 2"),
        ((0, 1, 2), ["--set", "spectrum.edges=[0.02,0.08]"], "spectrum.edges"),
        ((0, 7), [], "7.fits: there is no such file"),
        ((0,), ["--data", "cap.toml"], "one file of randoms for each data set"),
        ((0,), ["-o", "0.fits"], "one of the files to be read"),
        ((0,), ["-o", "batch.png", "--overwrite"], "the name of the figure"),
        ((0,), ["-o", "1.fits"], "is no batch that can be resumed"),
        ((0,), ["-o", "new.h5", "--set", "spectrum.edges=[0.1,0.12]"], "resolves no bin"),
    ],
)
def test_bad_input_is_refused_and_harms_nothing(folder, batch, capsys, monkeypatch, seeds, more, words):
    monkeypatch.chdir(folder)
    assert main(command(folder, "batch.h5", seeds) + more) == 2
    assert words in capsys.readouterr().err
    assert np.array_equal(Measurement.load("batch.h5").poles, batch.poles)


def test_an_output_that_cannot_be_written_is_refused_before_the_probes(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(Estimator, "calibrate")
    assert main(command(folder, tmp_path / "absent" / "out.h5")) and "cannot write" in capsys.readouterr().err


def test_a_batch_without_a_data_set_is_not_exported(batch, tmp_path, capsys):
    replace(batch, data=(), all_poles=batch.all_poles[:0]).save(tmp_path / "out.h5")
    assert main(["export", str(tmp_path / "out.h5"), "multipoles", "-o", str(tmp_path / "p.txt")]) == 2
    assert "no data set yet" in capsys.readouterr().err


def test_catalogues_in_files_of_their_own_take_a_list_each_and_a_pattern_joins_files(folder, tmp_path, capsys):
    """The first data set is the config's own, with its randoms in two pieces. The second has the tracers exchanged."""
    sections = tomllib.loads((folder / "cap.toml").read_text())
    files = [{"file": str(folder / f"{n}.fits"), "randoms": str(folder / f"{n}-randoms.fits")} for n in (0, 1)]
    sections["catalog"] = [sections["catalog"][0] | own | {"name": name} for own, name in zip(files, "ab", strict=True)]
    sections["spectrum"]["variance"] = "gaussian"
    (tmp_path / "two.toml").write_text(tomli_w.dumps(sections))
    for n, piece in np.ndindex(2, 2):
        Table.read(files[n]["randoms"])[piece::2].write(tmp_path / f"{n}-{piece}.fits")
    (a, a_randoms), (b, b_randoms) = (own.values() for own in files)
    words = ["measure", str(tmp_path / "two.toml"), f"-o{tmp_path / 'two.h5'}", "--probes=8", "--data", a, b]
    for more, message in ([], "give --data once for each"), (["--data", b], "have 2 and 1 files"):
        assert main(words + more) == 2 and message in capsys.readouterr().err
    words += ["--data", b, a, "--randoms", f"{tmp_path}/0-*.fits", b_randoms]
    assert main([*words, "--randoms", f"{tmp_path}/1-*.fits", a_randoms]) == 0
    found, own = Measurement.load(tmp_path / "two.h5"), ares_hpc.measure(tmp_path / "two.toml", probes=8)
    assert found.spectra == ("a", "b", "a x b")
    same, exchanged = np.abs((found.all_poles - own.all_poles) / own.errors).max(axis=(1, 2, 3))
    assert same < 0.03 and exchanged > 0.5


def test_a_data_set_of_another_footprint_is_refused(folder, batch, tmp_path):
    turned = galaxies(5)
    turned["DEC"] += 10
    with pytest.raises(InputError, match="lie outside the survey"):
        ares_hpc.measure(folder / "cap.toml", [galaxies(4), turned], output=tmp_path / "out.h5", probes=PROBES)
    assert len(Measurement.load(tmp_path / "out.h5").data) == 1


def test_the_amplitude_of_the_reference_does_not_matter(folder, batch):
    config = ares_hpc.load_config(folder / "cap.toml", ["cosmology.sigma8=0.57"])
    assert_alike(ares_hpc.measure(config, probes=PROBES), batch, 0.05)


@pytest.mark.parametrize("backend", ["reference", "cuda"])
def test_every_back_end_agrees(folder, batch, backend, cuda):
    config = ares_hpc.load_config(folder / "cap.toml", [f"sampler.backend={backend}"])
    found = ares_hpc.measure(config, folder / "0.fits", probes=PROBES)
    # A GPU has random numbers of its own, so its few probes leave other noise.
    assert_alike(found, batch, 0.03 if backend == "reference" else 3 * np.sqrt(2 / PROBES))


@pytest.mark.slow
@pytest.mark.launches
@pytest.mark.parametrize("slabs", [1, 2])
def test_ranks_and_slabs_agree(folder, batch, tmp_path, slabs):
    done = ares(*command(folder, tmp_path / "out.h5"), "--set", f"sampler.ranks_per_chain={slabs}", ranks=2)
    assert done.returncode == 0, done.stderr
    found = Measurement.load(tmp_path / "out.h5")
    assert_alike(found, batch)
    assert np.allclose(found.errors, batch.errors, rtol=0.01)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.h5", "out.png"]


def test_a_periodic_box_with_fingers_of_god_matches_a_direct_transform():
    """Groups of eight are stretched along y, which is far from Kaiser's form. Two tracers split each group."""
    generator, side, edges = np.random.default_rng(3), 200.0, [0.04, 0.12, 0.18, 0.24]
    points = (generator.uniform(0, side, (3000, 1, 3)) + generator.normal(size=(3000, 8, 3)) * [1, 5, 1]) % side
    halves = points[:, :5].reshape(-1, 3), points[:, 5:].reshape(-1, 3)
    tables = [dict(zip("xyz", half.T, strict=True)) for half in halves]
    sections = {"box": {"cells": 16, "length": side, "periodic": True}, "spectrum": {"edges": edges}}
    sections["spectrum"]["reference"] = {"k": np.geomspace(1e-3, 10, 20), "power": np.full(20, 2000.0)}
    sections["catalog"] = [
        {"name": n, "file": t, "columns": {c: c for c in "xyz"}} for n, t in zip("ab", tables, strict=True)
    ]
    found = ares_hpc.measure(sections | {"redshift_space": {"axis": "y"}})

    vector = (np.indices((16,) * 3) - 8) * 2 * np.pi / side
    k, options = np.linalg.norm(vector, axis=0), {"forward": True, "epsilon": 1e-8}
    a, b = (
        nufft.nu2u(points=np.ones(len(x)) / len(x) + 0j, coord=2 * np.pi * x / side, out=0j * k, **options)
        for x in halves
    )
    powers = abs(a) ** 2 - 1 / len(halves[0]), abs(b) ** 2 - 1 / len(halves[1]), (a * b.conj()).real
    for name, power in zip(("a", "b", "a x b"), powers, strict=True):
        own, bins = found.select(name), [(k >= low) & (k < high) for low, high in found.k_edges]
        direct = [np.linalg.lstsq(eval_legendre([0, 2, 4], (vector[1][n] / k[n])[:, None]), power[n])[0] for n in bins]
        direct = side**3 * np.transpose(direct)
        assert np.abs((own.poles[0] - direct) / own.errors).max() < 0.5
        assert direct[1, -1] < -3 * own.errors[1, -1]
