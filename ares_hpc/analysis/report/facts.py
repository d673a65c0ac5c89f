"""The parts of the page that are words and numbers."""

import math

import numpy as np
import tomli_w

from ares_hpc.analysis.headline import FEWEST_DRAWS, headline
from ares_hpc.analysis.report.markup import Html, bullets, folded, table, tag, tiles
from ares_hpc.analysis.report.subject import Subject
from ares_hpc.analysis.summary import TABLES
from ares_hpc.analysis.tables import unresolved_words
from ares_hpc.analysis.verdict import rounded_up

_MOST_ROWS = 500
_UNFINISHED = {
    "running": "The run is still going, or was killed. This page shows what it had written.",
    "stopped": "The run stopped early. The command that started it resumes it.",
}


def subtitle(subject: Subject) -> str:
    results = subject.whole
    cells, length = (
        f"{sides[0]:g}³" if len(set(sides)) == 1 else " × ".join(f"{side:g}" for side in sides)
        for sides in (results.box.cells, results.box.length)
    )
    bins, sampler = f"{len(results.k):,} bin{'s' * (len(results.k) > 1)}", f"{results.config.sampler.method} sampler"
    return " · ".join([f"{cells} voxels in {length} (Mpc/h)³", bins, subject.results.run.prior, sampler])


def science(subject: Subject) -> list[Html]:
    found = headline(subject.whole)
    return [tiles(found.figures), tag("p", found.text)] if found else []


def verdict(subject: Subject) -> list[Html]:
    results, found = subject.results, subject.results.verdict
    notes = [*found.details, *filter(None, [unresolved_words(subject.whole)])]
    if results.status in _UNFINISHED:
        sampler = results.config.sampler
        planned = f"{'at most ' * sampler.until_trusted}{len(results.draws_done) * sampler.steps:,}"
        notes.insert(0, f"{_UNFINISHED[results.status]} It has {subject.draws:,} of {planned} draws.")
    figures = {
        "the chains have converged": "yes" if found.converged else "no",
        "the model fits": "no" if not found.fits else "yes" if results.fit.checks else "–",
        "chains": f"{len(results.draws_done):,}",
        "draws after warm-up": f"{subject.draws:,}",
        "worst R-hat": _number(rounded_up(results.convergence.worst_rhat), ".3f"),
        "lowest effective sample size": _number(np.floor(results.convergence.lowest_ess), ",.0f"),
    }
    box = tag("div", tag("p", found.headline), bullets(notes), class_=f"verdict {found.level.replace(' ', '-')}")
    return [box, tiles(figures)]


def tables(subject: Subject, section: str) -> list[Html]:
    if subject.draws < FEWEST_DRAWS:
        return []
    parts = []
    for each in (each for where, make in TABLES if where == section for each in make(subject.results)):
        columns, notes = each.cells(lambda value, form: _number(value, form or ".4g")), [each.note] * bool(each.note)
        if any(len(cells) > _MOST_ROWS for cells in columns.values()):
            notes.append(f"These are the first {_MOST_ROWS} rows; ares-hpc export writes them all.")
        shown = table({heading: cells[:_MOST_ROWS] for heading, cells in columns.items()}, int("name" in columns))
        title = each.title.replace(")^3", ")³").replace(")^2", ")²")
        parts.append(folded(title, shown, *(tag("p", note) for note in notes)))
    return parts


def survey(subject: Subject) -> list[Html]:
    if subject.survey is None:
        return []
    summary = subject.survey.summary
    tracers = summary["tracers"]
    columns = {"tracer": [tracer["name"] for tracer in tracers]}
    for heading, key in (("galaxies", "galaxies"), ("area [deg²]", "area"), ("observed voxels", "voxels")):
        columns[heading] = [_number(tracer.get(key, math.nan), ",.0f") for tracer in tracers]
    columns["galaxies per (Mpc/h)³"] = [_number(tracer.get("counted_density", math.nan), ".3g") for tracer in tracers]
    known = {heading: values for heading, values in columns.items() if set(values) != {_number(math.nan)}}
    warnings = [tag("div", bullets(summary["warnings"]), class_="verdict not-trusted")] if summary["warnings"] else []
    return [table(known), *warnings, folded("What was read and dropped", tag("pre", "\n".join(summary["lines"])))]


def cost(subject: Subject) -> list[Html]:
    if not subject.draws:
        return []
    results = subject.results
    (seconds, sample_seconds), (ffts, sample_ffts) = results.cost("seconds"), results.cost("ffts")
    total = sum(np.nansum(results.stats("seconds", warmup)) for warmup in (True, False))
    figures = {
        "a step": _duration(seconds),
        "FFTs a step": _number(ffts, ",.0f"),
        f"an effective sample of {results.cost_subject}": _duration(sample_seconds),
        "FFTs for that sample": _number(sample_ffts, ",.0f"),
        "all steps of all chains": _duration(total),
    }
    return [tiles(figures)]


def settings(subject: Subject) -> list[Html]:
    archive = subject.results.archive
    parts = [folded("The config, with every default", tag("pre", tomli_w.dumps(archive.config.as_dict())))]
    if checksums := archive.input_checksums:
        columns = {"input": list(checksums), "checksum": [str(value) for value in checksums.values()]}
        parts.append(folded("Checksums of the inputs", table(columns, text_columns=2)))
    return parts


def _number(value: float, form: str = ".4g") -> str:
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞"
    return format(value, ",.0f" if form == ".4g" and 1e3 <= value < 1e9 else form)


def _duration(seconds: float) -> str:
    if not math.isfinite(seconds):
        return _number(seconds)
    unit, size = next((pair for pair in (("h", 3600), ("min", 60), ("s", 1)) if seconds >= pair[1]), ("ms", 1e-3))
    return f"{seconds / size:{',.0f' if seconds >= 100 * size else '.3g'}} {unit}"
