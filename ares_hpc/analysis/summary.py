"""A run's headline, verdict, progress and estimates as plain text."""

import textwrap

import numpy as np

from ares_hpc.analysis.growth import growth_tables
from ares_hpc.analysis.headline import headline
from ares_hpc.analysis.primordial import primordial_tables
from ares_hpc.analysis.results import Results
from ares_hpc.analysis.tables import Listing, parameter_tables, spectrum_tables, unresolved_words

TABLES = [
    ("Parameters", primordial_tables),
    ("Spectrum", spectrum_tables),
    ("Spectrum", growth_tables),
    ("Parameters", parameter_tables),
]
"""With its section of the report, each function that makes tables from the trimmed results of at least one draw."""

_WIDTH = 110
_ASCII = str.maketrans({"β": "beta", "σ": " sigma", "±": "+-", "³": "^3", "−": "-"})
_STATUS = {
    "finished": "finished",
    "stopped": "stopped early; `ares-hpc run` resumes it",
    "running": "running, or killed; `ares-hpc run` resumes a killed run",
}


def summarise(results: Results) -> str:
    blocks = [_headline(results), _verdict(results), _progress(results)]
    if len(results.spectrum):
        blocks += [table_lines(table) for _, tables in TABLES for table in tables(results.trimmed)]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _headline(results: Results) -> list[str]:
    if not (found := headline(results)):
        return []
    # Like the rest of the summary, these lines must print on a terminal that has only ASCII.
    figures = {label.translate(_ASCII): value.translate(_ASCII) for label, value in found.figures.items()}
    lines = [f"{label:{max(map(len, figures))}}  {value}" for label, value in figures.items()]
    return [*lines, *textwrap.wrap(found.text.translate(_ASCII), _WIDTH)]


def _progress(results: Results) -> list[str]:
    sampler, done, box = results.config.sampler, results.draws_done, results.box
    planned = f"{'at most ' * sampler.until_trusted}{sampler.steps:,}"
    lines = [
        f"{results.archive.path}: {_STATUS.get(results.status, results.status)}",
        f"Box: {' x '.join(map(str, box.cells))} voxels, {' x '.join(f'{side:g}' for side in box.length)} Mpc/h; "
        f"{len(results.k):,} bins; {results.trimmed.run.prior}; {sampler.method} sampler",
        f"Progress: {len(done):,} chain{'s' * (len(done) > 1)}, with {_span(results.archive.warmup_done)} of "
        f"{sampler.warmup:,} warm-up steps and {_span(done)} of {planned} draws each; {done.sum():,} in all",
    ]
    if left_out := unresolved_words(results):
        lines.append(left_out)
    if done.any():
        (seconds, sample_seconds), (ffts, sample_ffts) = map(results.trimmed.cost, ("seconds", "ffts"))
        lines.append(f"Cost: {seconds:.3g} s and {ffts:,.0f} FFTs a step")
        if np.isfinite(sample_seconds):
            of = results.cost_subject
            lines[-1] += f"; {sample_seconds:.3g} s and {sample_ffts:,.0f} FFTs an effective sample of {of}"
    return lines


def _span(counts: np.ndarray) -> str:
    return f"{counts.min():,}" + (f" to {counts.max():,}" if np.ptp(counts) else "")


def _verdict(results: Results) -> list[str]:
    verdict, sampler = results.verdict, results.config.sampler
    details = list(verdict.details)
    targeted = verdict.fits and sampler.until_trusted
    if verdict.more_steps and targeted and results.status == "finished" and results.draws_done.max() < sampler.steps:
        details.append("The run stopped at its own targets: tighten sampler.target_ess or target_rhat to go on.")
    bullets = [textwrap.fill(detail, _WIDTH, initial_indent="- ", subsequent_indent="  ") for detail in details]
    return [textwrap.fill(verdict.headline, _WIDTH), *bullets]


def table_lines(table: Listing) -> list[str]:
    columns = table.cells(lambda value, form: "-" if np.isnan(value) else format(value, form or ".5g"))
    widths = [max(map(len, (name, *cells))) for name, cells in columns.items()]
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return [table.title, *lines, *textwrap.wrap(table.note, _WIDTH)]
