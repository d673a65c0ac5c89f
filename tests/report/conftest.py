import tomllib

import pytest
import tomli_w
from support.pages import AWKWARD_NAME
from support.runs import run_here

from ares_hpc.mock.lognormal import write_lognormal_mock


@pytest.fixture(scope="package")
def survey_archive(tmp_path_factory):
    """A real run on three tracers and a foreground, in a box that is not a cube."""
    config = write_lognormal_mock(
        tmp_path_factory.mktemp("survey"), 12, 600.0, [3e-4], [1.0, 1.3, 1.6], foreground=0.3, sampler={"chains": 2}
    )
    table = tomllib.loads(config.read_text())
    table["catalog"][2]["name"] = AWKWARD_NAME
    table["box"] = {"cells": [8, 12, 7], "length": [400, 600, 350], "corner": [-300, -300, -50]}
    config.write_text(tomli_w.dumps(table), encoding="utf-8")
    return run_here(config, "sampler.warmup=12", "sampler.steps=15", "output.field_every=10").archive
