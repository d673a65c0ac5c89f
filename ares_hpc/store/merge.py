"""Joining the archives of separate jobs on one problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ares_hpc.config import Config
from ares_hpc.errors import InputError
from ares_hpc.store.archive import Archive, require_new_archive
from ares_hpc.store.columns import Row
from ares_hpc.store.files import pieces, stamp
from ares_hpc.store.layout import ArchiveLayout, ChainId
from ares_hpc.store.pooling import Pool, Summand
from ares_hpc.store.problem import differences
from ares_hpc.store.writer import ArchiveWriter, new_archive

_CHAIN_SETTINGS = {
    f"sampler.{key}" for key in ("seed", "first_chain", "warmup", "tuning", "start", "method", "precision", "tolerance")
}


@dataclass(frozen=True)
class _Member:
    """An archive to merge. It is opened only while it is read: a job array may have more than a process can hold."""

    path: Path
    problem: dict[str, Any]
    chains: list[ChainId]
    stat_names: tuple[str, ...]
    warmup_done: np.ndarray
    draws_done: np.ndarray
    samples: int
    finished: bool
    stamp: list[int]
    amendments: list[dict[str, Any]]


def merge_archives(paths: Sequence[Path], output: Path, overwrite: bool = False) -> ArchiveLayout:
    """Write one archive with the chains of all, in the order given, and return its layout."""
    require_new_archive(output, paths, overwrite)
    sources = [_examine(path) for path in paths]
    _require_compatible(sources)
    layout = _joint_layout(sources)
    with new_archive(output, layout) as writer:
        chain = slot = 0
        for source in sources:
            with Archive(source.path) as archive:
                _copy_tables(archive, writer, chain)
                _copy_samples(archive, writer, chain, slot)
            chain, slot = chain + len(source.chains), slot + source.samples
        summands = [Summand(int(each.draws_done.sum()), partial(_read_moments, each)) for each in sources]
        for _ in Pool().pour(summands, writer):
            pass
        for source in sources:
            if stamp(source.path) != source.stamp:
                raise InputError(f"{source.path} changed while it was merged: wait for its run to end")
        writer.set_status("finished" if all(source.finished for source in sources) else "stopped")
    writer.close()
    return layout


def _examine(path: Path) -> _Member:
    with Archive(path) as archive:
        if archive.status == "running" or archive.field_count != archive.draws_done.sum():
            raise InputError(
                f"{path} is from a run that is still going or was cut short, so its fields trail its draws: "
                "let `ares-hpc run` finish it first"
            )
        return _Member(
            path,
            {key: value for key, value in archive.attribute("problem").items() if key not in _CHAIN_SETTINGS},
            [ChainId(*pair) for pair in archive.streams],
            archive.stat_names,
            archive.warmup_done,
            archive.draws_done,
            len(archive.samples),
            archive.status == "finished",
            stamp(path),
            archive.amendments,
        )


def _require_compatible(sources: Sequence[_Member]) -> None:
    first, homes = sources[0], dict[ChainId, _Member]()
    for source in sources:
        if changes := differences(first.problem, source.problem, ("first", "second")):
            raise InputError(f"{first.path} and {source.path} are runs of different problems:\n{changes}")
        for chain in source.chains:
            if homes.setdefault(chain, source) is not source:
                raise InputError(
                    f"{homes[chain].path} and {source.path} both hold chain {chain.number} of seed {chain.seed}, so "
                    "their draws are duplicates. Give each job its own sampler.seed or sampler.first_chain."
                )


def _joint_layout(sources: Sequence[_Member]) -> ArchiveLayout:
    chains = [chain for source in sources for chain in source.chains]
    with Archive(sources[0].path) as first:
        table = first.attribute("config")
        table["sampler"]["chains"] = len(chains)
        attributes = {name: first.attribute(name) for name in ("problem", "input_checksums")}
        attributes["amendments"] = [each for source in sources for each in source.amendments]
        return ArchiveLayout(
            Config.from_stored(table, first.config.revision),
            chains,
            max(int(source.warmup_done.max()) for source in sources),
            max(int(source.draws_done.max()) for source in sources),
            tuple(first.parameters.values()),
            first.spectrum,
            tuple(dict.fromkeys(name for source in sources for name in source.stat_names)),
            first.activities,
            sum(source.samples for source in sources),
            attributes | {"merged_from": [source.path.name for source in sources]},
            (first.path, "survey") if first.survey else None,
            first.tuning,
        )


def _copy_tables(archive: Archive, writer: ArchiveWriter, first_chain: int) -> None:
    row = Row(writer.layout.columns)
    for warmup, done in ((True, archive.warmup_done), (False, archive.draws_done)):
        for chain, count in enumerate(done):
            for draws in pieces(int(count), row.nbytes):
                writer.put_draws(
                    first_chain + chain, draws.start, archive.rows(row.columns, chain, draws, warmup), warmup
                )


def _copy_samples(archive: Archive, writer: ArchiveWriter, first_chain: int, first_slot: int) -> None:
    for slot, sample in enumerate(archive.samples, first_slot):
        for planes in pieces(archive.box.cells[0], 8 * archive.box.plane_size):
            writer.put_sample(slot, planes.start, archive.sample(sample, planes))
        chain, draw = archive.sample_origin(sample)
        writer.label_sample(slot, first_chain + chain, draw)


def _read_moments(source: _Member, planes: slice) -> tuple[np.ndarray, np.ndarray]:
    with Archive(source.path) as archive:
        return archive.field("mean", planes), archive.field("variance", planes) * archive.field_count
