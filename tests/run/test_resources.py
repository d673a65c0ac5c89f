"""The estimate of a run's needs, and the limits that it is held against."""

from dataclasses import replace

import numpy as np
import pytest
from support.problems import write_problem
from support.runs import run_here, stop_after

from ares_hpc.config import Config, load_config
from ares_hpc.errors import InputError
from ares_hpc.memory import Limit, memory_limit
from ares_hpc.mesh.team import Team
from ares_hpc.mock import write_paper_mock
from ares_hpc.run import machine, resources
from ares_hpc.run.building import build_sampler, survey_size
from ares_hpc.run.resources import SurveySize, in_units, memory_per_rank, require_resources, suggest_layout
from ares_hpc.sampling import guesses
from ares_hpc.store.archive import Archive
from ares_hpc.survey.prepare import project_survey


@pytest.fixture(autouse=True)
def no_allocation(monkeypatch):
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE", resources.OVERRIDE):
        monkeypatch.delenv(name, raising=False)


def cube(cells, output=None, **sampler):
    return Config.from_dict({"box": {"cells": cells, "length": 1000}, "sampler": sampler, "output": output or {}})


@pytest.mark.parametrize(
    ("entry", "mount", "file", "unlimited"),
    [
        ("0::/job/step", "", "memory.max", "max"),
        ("3:cpu:/other\n4:memory:/job/step", "memory", "memory.limit_in_bytes", str(2**63 - 4096)),
    ],
)
def test_a_control_group_above_this_one_limits_memory(tmp_path, entry, mount, file, unlimited):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"{entry}\n")
    job = tmp_path / "sys/fs/cgroup" / mount / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / file).write_text(f"{unlimited}\n")
    assert "installed" in memory_limit(tmp_path).source
    (job / file).write_text("123456\n")
    assert memory_limit(tmp_path) == (123456, "allowed by the control group")


def test_slurm_limits_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert "installed" in memory_limit(tmp_path).source
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert memory_limit(tmp_path).size == 30 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "20")
    assert memory_limit(tmp_path).size == 20 * 2**20


def test_lines_of_sight_need_more_memory_and_the_quartic_term_more_again():
    table, size = {"box": {"cells": 256, "length": 1000}}, SurveySize(10**6, 10**6, 30)
    sections = {}, {"redshift_space": {}}, {"redshift_space": {"hexadecapole": True}}
    plain, distorted, quartic = (memory_per_rank(Config.from_dict(table | each), size, 1) for each in sections)
    assert 1.2 * plain < distorted < quartic / 1.2


def test_the_estimate_of_memory_holds_the_first_guesses(tmp_path):
    config = load_config(
        write_problem(tmp_path, (12, 12, 12), redshift_space={}, sampler={"warmup": 1, "tuning": "shared"})
    )
    survey = project_survey(config)
    sampler, size = build_sampler(config, survey, Team(), None)[0], survey_size(survey)
    sampler.step(sampler.step(sampler.start(0))[0])
    own = replace(config, sampler=replace(config.sampler, tuning="own"))
    added = memory_per_rank(config, size, 1) - memory_per_rank(own, size, 1)
    assert 1 <= added / sampler._guesses._slopes.nbytes < 1.5
    assert resources.guess_bytes(config, SurveySize(10**8, 10**8)) == guesses.MOST_BYTES


def test_the_cure_for_too_little_memory_works(monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: Limit(4e9, "there"))
    monkeypatch.setattr(machine, "free_disk", lambda path: 1e15)
    with pytest.raises(InputError, match=r"only 4 GB is there.*ranks_per_chain = (\d+)") as refusal:
        require_resources(cube(512), None, ranks=4, ranks_on_node=4)
    slabs = int(str(refusal.value).split("ranks_per_chain = ")[1].split()[0])
    require_resources(cube(512, ranks_per_chain=slabs), None, ranks=4 * slabs, ranks_on_node=4)
    monkeypatch.setenv(resources.OVERRIDE, "1")
    require_resources(cube(512), None, ranks=4, ranks_on_node=4)


def test_field_samples_can_refuse_a_run_but_endless_draws_only_warn(monkeypatch, caplog):
    monkeypatch.setattr(machine, "free_disk", lambda path: 1e8)
    problem, sampling = SurveySize(1000, 1000, 30), cube(64, {"field_every": 1}, steps=1000)
    with pytest.raises(InputError, match="room for 100 MB.*field_every"):
        require_resources(sampling, problem, ranks=1, ranks_on_node=1)
    require_resources(sampling, problem, ranks=1, ranks_on_node=1, resuming=True)
    require_resources(cube(64, steps=10**8), problem, ranks=1, ranks_on_node=1)
    assert caplog.text.count("of disk") == 2


def test_a_shortage_of_disk_does_not_refuse_a_run_that_resumes(tiny, monkeypatch, caplog):
    with stop_after(30):
        assert not run_here(tiny).finished
    monkeypatch.setattr(machine, "free_disk", lambda path: 1e6)
    monkeypatch.setattr(resources, "disk", lambda *arguments: resources.Disk(0, 1e9, 0, 0))
    assert run_here(tiny).finished
    assert "of disk" in caplog.text
    with pytest.raises(InputError, match="of disk"):
        run_here(tiny, overwrite=True)


def test_run_refuses_a_vast_box_before_it_reads_the_survey(tmp_path):
    config = write_paper_mock(tmp_path, cells=8)
    with pytest.raises(InputError, match="at least .* TB of memory per rank"):
        run_here(config, "box.cells=4096")
    assert not config.with_name("run.h5").exists()


def test_disk_estimate_bounds_a_real_run_closely(tmp_path):
    path = write_paper_mock(tmp_path, cells=32, method="gibbs", warmup=0, steps=6, chains=2)
    overrides = "output.field_every=1", "output.checkpoint_seconds=0"
    archive = run_here(path, *overrides).archive
    with Archive(archive) as opened:
        observed, bins = len(opened.file["survey/tracers/0/voxels"]), len(opened.spectrum["k"])
    estimate = resources.disk(load_config(path, overrides), SurveySize(observed, observed, bins), groups=1).total
    assert 0.5 < machine.disk_used(archive, tmp_path / "run.h5.state") / estimate < 1


def test_suggested_layouts_fit_their_hardware():
    random = np.random.default_rng(1)
    found = 0
    for _ in range(200):
        cells, node_cores, nodes = (int(random.choice(c)) for c in ([16, 100, 512, 1024], [1, 6, 64], [1, 3, 16]))
        config = cube(cells, **({"chains": int(random.integers(1, 9))} if random.random() < 0.5 else {}))
        problem, memory = SurveySize(cells**3 // 5), 10 ** random.uniform(8.5, 11.5)
        if layout := suggest_layout(config, problem, nodes * node_cores, node_cores, memory):
            found += 1
            assert layout.ranks <= nodes * layout.ranks_per_node and layout.ranks_per_chain <= cells
            assert layout.ranks_per_node * layout.threads <= node_cores
            assert layout.ranks_per_node * memory_per_rank(config, problem, layout.ranks_per_chain) <= memory
            assert layout.groups <= (config.sampler.chains or layout.groups)
    assert 100 < found < 200


def test_slabs_are_suggested_only_for_memory_or_spare_cores():
    def slabs(config, memory):
        layout = suggest_layout(config, SurveySize(), 32, 32, memory)
        assert layout.ranks * layout.threads >= 30
        return layout.ranks_per_chain

    assert slabs(cube(512), 1e12) == 1
    assert slabs(cube(512), 64e9) == 3
    assert slabs(cube(512, chains=4), 1e12) == 8
    assert suggest_layout(cube(512, tuning="own"), SurveySize(), 1024, 64, 1e12).groups == 32
    assert suggest_layout(cube(512), SurveySize(), 1024, 64, 1e12).groups == 128


@pytest.mark.parametrize(
    ("size", "text"), [(0, "0 B"), (999_900, "1 MB"), (99.7e6, "99.7 MB"), (202e6, "202 MB"), (3.24e9, "3.2 GB")]
)
def test_sizes_read_well(size, text):
    assert in_units(size) == text


def test_idle_ranks_count_for_their_libraries_alone(monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: Limit(4e9, "there"))
    require_resources(cube(256, chains=1), None, ranks=12, ranks_on_node=1, idle=11)
    with pytest.raises(InputError, match="63 idle"):
        require_resources(cube(256, chains=1), None, ranks=64, ranks_on_node=1, idle=63)


@pytest.mark.parametrize(
    ("bindings", "warned"),
    [([{0}, {1}], True), ([{0, 1}, {0, 1}], True), ([{0, 1}, {2, 3}], False), ([range(4)] * 2, False)],
)
def test_more_threads_than_a_rank_has_cores_draw_a_warning(caplog, bindings, warned):
    resources.warn_of_threads(2, [frozenset(cores) for cores in bindings])
    assert ("threads wait" in caplog.text) == warned


@pytest.mark.parametrize(
    ("open_mpi", "binding"), [(True, "ppr:4:node:PE=2 --bind-to core"), (False, "-bind-to core:2")]
)
def test_the_suggested_command_binds_each_rank_to_its_threads_cores(monkeypatch, open_mpi, binding):
    monkeypatch.setattr(machine, "has_open_mpi", lambda: open_mpi)
    assert binding in resources.launch_command(resources.RankLayout(8, 1, 2, 4))


def test_no_node_counts_the_files_of_a_run_that_has_room(monkeypatch):
    monkeypatch.setattr(machine, "free_disk", lambda path: 1e15)
    monkeypatch.setattr(machine, "disk_used", lambda *paths: pytest.fail("every file was visited"))
    require_resources(cube(16), SurveySize(), 1, 1)
