"""Going on with a run, and refusing to."""

import shutil
from unittest import mock

import h5py
import numpy as np
import pytest
from support.problems import write_problem
from support.runs import assert_identical, results, run_here, snapshot, steps_done, stop_after

from ares_hpc.errors import AresError, InputError
from ares_hpc.run import preparation
from ares_hpc.run.rounds import Rounds
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.wiener import Unconverged
from ares_hpc.store.archive import Archive
from ares_hpc.survey import prepare


def test_a_finished_run_is_left_alone(tiny):
    run_here(tiny)
    before, stamp = snapshot(tiny.parent), tiny.with_suffix(".h5").stat().st_mtime_ns
    for overrides in ([], ["sampler.steps=3"], ["sampler.chains=1"], ["output.checkpoint_seconds=5"]):
        assert run_here(tiny, *overrides).finished
    assert (snapshot(tiny.parent), tiny.with_suffix(".h5").stat().st_mtime_ns) == (before, stamp)


def test_more_steps_and_more_chains_continue_without_projecting_again(tiny, undisturbed, monkeypatch):
    run_here(tiny, "sampler.steps=5", "sampler.chains=1")
    monkeypatch.delattr(prepare, "prepare_survey")
    run_here(tiny, "sampler.steps=5")
    assert_identical(run_here(tiny).archive, undisturbed)


@pytest.mark.parametrize("method", ["collapsed", "gibbs"])
def test_a_run_stopped_after_every_single_step_has_the_same_bits(tmp_path, method):
    sampler = {"method": method, "warmup": 14, "steps": 3}
    config = write_problem(tmp_path, sampler=sampler, catalog={"mean_density": None}, output={"field_every": 2})
    expected = results(run_here(config, "output.archive=whole.h5").archive)
    for step in range(1, 18):
        with stop_after(1):
            assert run_here(config).finished == (step == 17)
    assert_identical(tmp_path / "tiny.h5", expected)


def test_a_stopped_archive_is_padded_and_its_fields_are_those_of_its_draws(tiny):
    with stop_after(21):
        outcome = run_here(tiny, "output.field_every=1")
    with Archive(outcome.archive) as archive:
        assert (outcome.finished, archive.status, archive.draws_done.tolist()) == (False, "stopped", [5, 4])
        assert np.isfinite(archive.file["posterior/power"][...]).all(axis=2).sum(axis=1).tolist() == [5, 4]
        fields = archive.file["field_samples/density"][archive.samples].astype(float)
        assert len(fields) == archive.field_count == 9
        np.testing.assert_allclose(archive.file["fields/mean"], fields.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(archive.file["fields/variance"], fields.var(axis=0), rtol=1e-10)


def test_fewer_steps_or_chains_lose_nothing(tiny, undisturbed):
    with stop_after(22):
        run_here(tiny)
    for overrides, expected in ((["sampler.steps=2"], [5, 5]), (["sampler.chains=1"], [12, 5])):
        with Archive(run_here(tiny, *overrides).archive) as archive:
            assert (archive.draws_done.tolist(), archive.field_count) == (expected, sum(expected))
    assert_identical(run_here(tiny).archive, undisturbed)


def test_field_samples_of_another_spacing_are_kept(tiny):
    run_here(tiny, "sampler.steps=5", "sampler.chains=1")
    found = results(run_here(tiny, "output.field_every=5", "sampler.chains=1").archive)
    assert found["field_samples/draw"].tolist() == [3, 9]


def test_a_moved_folder_with_renamed_inputs_resumes(tiny, undisturbed, tmp_path_factory):
    run_here(tiny, "sampler.steps=5")
    moved = tiny.parent.rename(tmp_path_factory.mktemp("else") / "new [home]")
    (moved / "survey.h5").rename(moved / "renamed.h5")
    assert_identical(run_here(moved / tiny.name, "catalog.grid=renamed.h5").archive, undisturbed)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ("sampler.seed=2", "sampler.seed: old 1, new 2"),
        ("sampler.warmup=7", "sampler.warmup: old 6, new 7"),
        ("spectrum.prior=flat", 'spectrum.prior: old "inverse_gamma", new "flat"'),
        ("catalog.grid=other/survey.h5", "catalog.1.grid: old file contents sha256:.*, new file contents sha256:"),
    ],
)
def test_a_changed_problem_is_refused_and_nothing_changes(tiny, change, shown):
    write_problem(tiny.parent / "other", data_seed=1)
    run_here(tiny, "sampler.steps=1")
    before = snapshot(tiny.parent)
    with pytest.raises(InputError, match=shown):
        run_here(tiny, change)
    assert snapshot(tiny.parent) == before


def test_overwrite_starts_afresh_but_only_once_the_new_input_is_good(tiny, undisturbed):
    run_here(tiny, "sampler.seed=2", "sampler.chains=3")
    before = snapshot(tiny.parent)
    with pytest.raises(InputError, match="no mode"):
        run_here(tiny, "spectrum.edges=[5, 6]", overwrite=True)
    assert snapshot(tiny.parent) == before
    assert_identical(run_here(tiny, overwrite=True).archive, undisturbed)


def test_bad_input_leaves_nothing_behind(tiny):
    before = set(tiny.parent.iterdir())
    for override in ("spectrum.edges=[5, 6]", "catalog.grid=absent.h5", "box.cells=9"):
        with pytest.raises(InputError):
            run_here(tiny, override)
    assert set(tiny.parent.iterdir()) == before


@pytest.mark.parametrize("deleted", ["", "chain-0001"])
def test_an_archive_without_its_checkpoints_is_never_overwritten(tiny, deleted):
    run_here(tiny)
    shutil.rmtree(tiny.parent / "tiny.h5.state" / deleted)
    before = snapshot(tiny.parent)
    assert run_here(tiny).finished
    with pytest.raises(InputError, match="checkpoints of chain . .* are gone.*--overwrite"):
        run_here(tiny, "sampler.steps=20")
    assert snapshot(tiny.parent) == before


def test_a_foreign_file_is_never_overwritten(tiny):
    (tiny.parent / "notes.h5").write_text("my notes")
    h5py.File(tiny.parent / "data.h5", "w").close()
    run_here(tiny, "sampler.steps=1")
    shutil.copy(run_here(tiny, "sampler.steps=1", "output.archive=twin.h5").archive, tiny.parent / "tiny.h5")
    before = snapshot(tiny.parent)
    for name in ("notes.h5", "data.h5", "tiny.h5", "tiny.h5.state"):
        with pytest.raises(InputError, match=f"{name}.*(--overwrite|not a file)"):
            run_here(tiny, f"output.archive={name}")
    assert snapshot(tiny.parent) == before


def test_a_chain_whose_solve_fails_costs_no_draw_and_goes_on_in_double_precision(tiny, undisturbed, caplog):
    step = Sampler.step

    def failing(sampler, state):
        if (state.chain, state.step) == (0, 11):
            raise Unconverged("no sample was made.")
        return step(sampler, state)

    with mock.patch.object(Sampler, "step", failing), pytest.raises(AresError, match="chain 0 .* step 12.*tolerance"):
        run_here(tiny, "output.checkpoint_seconds=1e6")
    with Archive(tiny.with_suffix(".h5")) as archive:
        assert (archive.status, archive.draws_done.tolist(), archive.field_count) == ("stopped", [5, 12], 17)
    assert "The other chains go on" in caplog.text

    cure = "sampler.precision=double", "sampler.tolerance=0.01"
    with stop_after(18 - 11), Archive(run_here(tiny, *cure).archive) as archive:
        assert archive.status == "finished" and len(archive.samples) == 6
        np.testing.assert_array_equal(archive.draws("power")[:, :5], undisturbed["posterior/power"][:, :5])
        np.testing.assert_array_equal(archive.sample(0), undisturbed["field_samples/density"][0])
        assert archive.amendments == [
            {"key": "sampler.tolerance", "old": 1e-3, "new": 0.01, "steps": {"0": 11, "1": 18}},
            {"key": "sampler.precision", "old": "single", "new": "double", "steps": {"0": 11, "1": 18}},
        ]
    with pytest.raises(InputError, match='precision: old "double", new "single"'):
        run_here(tiny, "sampler.steps=20")


def test_a_renamed_catalogue_is_renamed_in_the_archive(tmp_path):
    config = write_problem(tmp_path, sampler={"warmup": 0, "steps": 1}, catalog={"mean_density": None, "name": "old"})
    run_here(config)
    with Archive(run_here(config, "sampler.steps=2", "catalog.name=new").archive) as archive:
        assert archive.parameters["mean_density"].entries == ("new",)


@pytest.fixture
def brief(tmp_path):
    sampler = {"method": "gibbs", "chains": 2, "warmup": 0, "steps": 3}
    return write_problem(tmp_path, sampler=sampler, output={"field_every": 3})


def test_chains_that_were_left_behind_are_not_taken_for_finished(brief):
    """The launch that takes them up again dies before it has replaced the finished archive."""
    run_here(brief, "sampler.steps=1")
    run_here(brief, "sampler.chains=1")
    with mock.patch.object(Rounds, "run", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        run_here(brief)
    assert steps_done(run_here(brief).archive) == 3


@pytest.mark.parametrize("resuming", [False, True])
def test_a_launch_taken_for_dead_during_start_up_leaves_its_successor_alone(brief, monkeypatch, resuming):
    state, build, after = brief.with_suffix(".h5.state"), preparation._build_sampler, {}
    if resuming:
        with stop_after(1):
            run_here(brief)

    def suspended(*args):
        built = build(*args)
        monkeypatch.undo()
        next(state.glob("lock@*")).unlink()
        with stop_after(1):
            run_here(brief)
        with (state / "chain-0000/draws").open("ab") as log:
            log.write(b"not yet saved")
        after.update(snapshot(brief.parent))
        return built

    monkeypatch.setattr(preparation, "_build_sampler", suspended)
    with pytest.raises(AresError, match="taken over"):
        run_here(brief)
    assert snapshot(brief.parent) == after


def test_a_run_goes_on_where_empty_folders_are_purged_and_file_times_cannot_be_set(brief):
    with mock.patch("os.utime", side_effect=PermissionError):
        with stop_after(2):
            run_here(brief)
        (brief.parent / "tiny.h5.state/chain-0000/samples").rmdir()
        assert steps_done(run_here(brief).archive) == 3
