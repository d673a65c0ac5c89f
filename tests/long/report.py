"""Time `ares-hpc report` on generated archives of 24 chains with 256³ fields.

The draws have the shape and autocorrelation of a real run. There are 40,000 in all, and then 40,000 in each chain,
which takes 4 GB of temporary disk.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal
from support.archives import write_archive
from support.record import write_result

from ares_hpc.config import load_config
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.team import Team
from ares_hpc.mock import paper, write_paper_mock
from ares_hpc.model.bins import make_bins
from ares_hpc.model.prior import make_prior
from ares_hpc.survey.prepare import prepare_survey

CHAINS, DRAWS, WARMUP = 24, 40_000, 100
MEMORY = 0.6
OBSERVED_SHARE = 0.1


def generate(config_path: Path, survey: Path, steps: int) -> Path:
    config = load_config(config_path, [f"sampler.steps={steps}"])
    bins = make_bins(Box.of(config.box), config.spectrum, paper.paper_spectrum())
    spectrum = {name: getattr(bins, name) for name in ("k", "k_low", "k_high", "n_modes", "reference")}
    spectrum |= {f"prior_{name}": value for name, value in vars(make_prior(config.spectrum, bins)).items()}
    spectrum |= {"no_wiggle": bins.reference, "truth": bins.reference, "aliasing": np.zeros(len(bins))}
    spectrum |= {"effective_modes": OBSERVED_SHARE * bins.n_modes}
    generator = np.random.default_rng(1)

    def draws(length: int) -> dict[str, np.ndarray]:
        width = np.sqrt(2 * (1 - MEMORY**2) / (5 + spectrum["effective_modes"]))
        power = np.empty((CHAINS, length, len(bins)))
        for chain in power:
            noise = width * generator.standard_normal(chain.shape)
            chain[:] = bins.reference * np.exp(signal.lfilter([1], [1, -MEMORY], noise, axis=0))
        return {"power": power, "sigma": power * bins.n_modes}

    mean = generator.standard_normal(config.box.cells)
    early = {"ffts": np.full((CHAINS, WARMUP), 60.0), "seconds": np.full((CHAINS, WARMUP), 0.02)}
    contents = {"warmup": draws(WARMUP), "warmup_stats": early, "fields": (mean, 1 + mean**2), "survey": survey}
    return write_archive(survey.with_name("run.h5"), config, spectrum, draws(steps), **contents)


def time_report(archive: Path) -> dict[str, float]:
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "ares_hpc", "report", str(archive)])
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("the report failed")
    return {
        "seconds": round(time.perf_counter() - began, 1),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        "archive_megabytes": round(archive.stat().st_size / 1e6),
        "page_megabytes": round(archive.with_suffix(".html").stat().st_size / 1e6, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=256)
    cells = parser.parse_args().cells
    with tempfile.TemporaryDirectory() as folder:
        config, survey = write_paper_mock(Path(folder), cells), Path(folder) / "projected.h5"
        prepare_survey(load_config(config), Team(), survey)
        cases = [
            {"draws_per_chain": steps, **time_report(generate(config, survey, steps))}
            for steps in (math.ceil(DRAWS / CHAINS), DRAWS)
        ]
    print(*cases, sep="\n")
    write_result("report", {"chains": CHAINS, "cells": cells, "cases": cases})


if __name__ == "__main__":
    main()
