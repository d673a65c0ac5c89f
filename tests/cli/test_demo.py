"""`ares-hpc demo`, at a small size."""

import pytest
from support.launch import ares
from support.runs import results

from ares_hpc.cli.main import main

SMALL = "--cells", "12", "--set", "sampler.warmup=10", "--set", "sampler.steps=12"


@pytest.mark.launches
def test_it_samples_reports_once_and_can_be_run_again(tmp_path):
    first = ares("demo", *SMALL, ranks=2, cwd=tmp_path)
    assert first.returncode == 0, first.stderr
    assert first.stdout.count("Power spectrum") == 1 and " truth " in first.stdout
    assert (tmp_path / "demo-spectrum.png").read_bytes().startswith(b"\x89PNG")
    assert first.stdout.rstrip().endswith("demo.html")
    assert results(tmp_path / "demo.h5")["posterior/power"].shape[:2] == (2, 12)

    archive = (tmp_path / "demo.h5").read_bytes()
    (tmp_path / "demo.html").unlink()
    again = ares("demo", *SMALL, cwd=tmp_path, env={"MPI4PY_LIBMPI": "/no/such/libmpi.so"})
    assert again.returncode == 0, again.stderr
    assert (tmp_path / "demo.h5").read_bytes() == archive
    assert "</html>" in (tmp_path / "demo.html").read_text()


@pytest.mark.parametrize("name", ["demo.toml", "demo.html"])
def test_it_leaves_a_users_file_alone(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ares_hpc.run.world.connect", lambda: None)
    (tmp_path / name).write_text("mine")
    assert main(["demo", *SMALL]) == 2
    assert "another folder" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
