"""The rates of the checks of the fit: on correct mocks, on mocks with a mistake, and on real surveys.

    ARES_DATA=FOLDER python -m bench.fit [--only PART] [--count N] [--first SEED]

The checks were developed on seeds below 400 and from 1000 up. The runs are short: a rough posterior is enough.
"""

import argparse
import itertools
import logging
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ares_hpc import AresError, load_config, open_archive, signals
from ares_hpc.mesh.team import Team
from ares_hpc.run.launch import launch
from ares_hpc.survey.estimate import estimate
from ares_hpc.survey.gridding.inputs import Inputs
from bench.common import write_result
from bench.fit import configs
from bench.fit.mocks import Mock, make_mock

SHORT_RUN = {
    "sampler": {"tuning": "own", "chains": 1, "warmup": 15, "steps": 30},
    "spectrum": {"prior": "inverse_gamma", "binning": "log", "bins": 6},
    "output": {"field_every": 0},
}
RUNS_A_MISTAKE = 1
LEAST_DEPTH, LEAST_WEIGHT_SPREAD = 150.0, 0.2
"""Mistakes are made in wide surveys this deep, and FKP weights where their rms spread is this large."""


class _Found(Exception):
    pass


class _UntilChecked(Inputs):
    def check_fit(self, settings, galaxies, response, log, *more) -> None:
        super().check_fit(settings, galaxies, response, log, *more)
        raise _Found(log.figures["fit"])


def finding(path: Path) -> dict:
    """What `ares-hpc check` finds. It is stopped there, which spares the projection."""
    try:
        estimate(_UntilChecked(load_config(path)))
    except _Found as found:
        return found.args[0]
    raise SystemExit(f"{path} was not checked")


def checks(path: Path) -> dict:
    """What the checks after a run find."""
    config = load_config(path)
    with signals.caught():
        launch(config, Team(), True, time.monotonic())
    with open_archive(config.output.archive) as results:
        results.diagnostics  # noqa: B018  Not to be timed.
        began, fit = time.process_time(), results.fit
        return {
            "cpu_seconds": round(time.process_time() - began, 2),
            "before": results.archive.survey.summary["tracers"][0]["fit"],
            "levels": {check.name: check.level for check in fit.checks},
            "fits": results.verdict.fits,
            "residual_excess": max(each.worst()[0] for each in fit.residuals.values()),
            "messages": [check.message for check in fit.checks if check.message],
        }


def before(folder: Path, first: int, count: int = 200) -> dict:
    """Correct mocks in redshift space, with each kind of response in turn."""
    rows = []
    for seed in range(first, first + count):
        mock, kind = make_mock(seed), configs.RESPONSES[seed % len(configs.RESPONSES)]
        found = finding(configs.write_mock(folder, mock, kind, seed))
        rows.append(
            _row(seed, mock) | {"response": kind, **{key: found[key] for key in ("level", "excess", "message")}}
        )
    return {"mocks": count, "levels": Counter(row["level"] for row in rows), "worst": _worst(rows, "excess")}


def after(folder: Path, first: int, count: int = 20) -> dict:
    """Correct mocks in real space, as the model takes them to be."""
    rows = []
    for seed in range(first, first + count):
        mock, kind = make_mock(seed, moved=False), configs.RESPONSES[seed % len(configs.RESPONSES)]
        found = checks(configs.write_mock(folder, mock, kind, seed, **SHORT_RUN))
        rows.append(_row(seed, mock) | {"response": kind} | found)
    alarms = [row for row in rows if row["messages"]]
    return {"mocks": count, "checks": _levels(rows), "alarms": alarms, "worst": _worst(rows, "residual_excess")}


def mistakes(folder: Path, first: int, count: int = 6) -> dict:
    """All are checked before sampling, and the first is then run with the refusal overridden."""
    figures = {}
    for kind in configs.MISTAKES:
        found, runs, stopped = [], [], []
        for seed, mock in itertools.islice(_deep_mocks(first, kind), count):
            path = configs.write_mock(folder, mock, kind, seed, **SHORT_RUN)
            found.append(_row(seed, mock) | finding(path))
            if len(found) <= RUNS_A_MISTAKE:
                try:
                    runs.append(checks(path))
                except AresError as error:
                    stopped.append(found[-1] | {"error": str(error)})
        figures[kind] = {
            "before": Counter(row["level"] for row in found),
            "advice": Counter(row["message"].rpartition(". ")[2][-60:] for row in found),
            "missed": [row for row in found if row["level"] == "fits"],
            "stopped": stopped,
            "runs": len(runs),
            "verdict_fails": sum(not row["fits"] for row in runs),
            "checks": _levels(runs),
        }
    return {"mocks": count, **figures}


def real(folder: Path, first: int, count: int = 0) -> dict:
    """Each survey is run with one of its selections."""
    paths = configs.write_real(folder, **SHORT_RUN)
    return {name: {"before": finding(path)} if "," in name else checks(path) for name, path in paths.items()}


def _deep_mocks(first: int, kind: str) -> Iterator[tuple[int, Mock]]:
    for seed in itertools.count(first):
        mock = make_mock(seed, footprints=3)
        weight = configs.fkp_weights(mock)
        if mock.depth > LEAST_DEPTH and (kind != "FKP weights" or weight.std() > LEAST_WEIGHT_SPREAD * weight.mean()):
            yield seed, mock


def _row(seed: int, mock: Mock) -> dict:
    return {"seed": seed, "kind": mock.kind, "depth": round(mock.depth), "galaxies": len(mock.galaxies)}


def _levels(rows: list[dict]) -> dict[str, Counter]:
    names = dict.fromkeys(name for row in rows for name in row["levels"])
    return {name: Counter(row["levels"].get(name, "not made") for row in rows) for name in names}


def _worst(rows: list[dict], key: str) -> list[dict]:
    return sorted(rows, key=lambda row: -row[key])[:5]


def main() -> None:
    parts = {part.__name__: part for part in (before, after, mistakes, real)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--count", type=int, help="the mocks of each kind")
    parser.add_argument("--first", type=int, default=400, help="the first seed")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in [args.only] if args.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            write_result(f"fit_{name}", parts[name](Path(folder), args.first, *[args.count] * bool(args.count)))


if __name__ == "__main__":
    main()
