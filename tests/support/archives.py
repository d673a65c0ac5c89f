"""Archives made from arrays, in the format that a run writes."""

from contextlib import closing
from pathlib import Path

import numpy as np

from ares_hpc.model.nuisance import describe_nuisance
from ares_hpc.store.columns import by_column
from ares_hpc.store.layout import ArchiveLayout, ChainId
from ares_hpc.store.released import released_parameters
from ares_hpc.store.writer import new_archive

DIMENSIONS = {"mean_density": "tracer", "bias": "tracer", "foreground": "template"}


def write_archive(
    path,
    config,
    spectrum,
    posterior,
    *,
    stats=None,
    warmup=None,
    warmup_stats=None,
    fields=None,
    samples=None,
    labels=None,
    parameters=(),
    survey=None,
    status="finished",
):
    """Write an archive and return its path.

    `posterior`, `stats` and their warm-up twins map names to (chain, draw, ...) arrays; a chain ends at its first NaN
    power. `spectrum` maps names to arrays over bins. `fields` is (mean, variance). `samples` maps (chain index, draw)
    to a cube. `labels` gives the names along "tracer" and "template". `survey` is the path of a projected survey.
    `parameters` describe whatever `posterior` holds beyond the power, sigma and the nuisance parameters.
    """
    shape = posterior["power"].shape[:2]
    stats = {"ffts": np.full(shape, 30.0), "seconds": np.full(shape, 0.01)} | (stats or {})
    kept, early = by_column(posterior, stats, {}), by_column(warmup or {}, warmup_stats or {}, {})
    layout = ArchiveLayout(
        config,
        [ChainId(config.sampler.seed, config.sampler.first_chain + index) for index in range(shape[0])],
        warmup["power"].shape[1] if warmup else 0,
        shape[1],
        _describe(config, posterior, labels or {}, parameters),
        spectrum,
        tuple(stats),
        (),
        len(samples or ()),
        {"problem": config.defining()},
        (Path(survey), "/") if survey else None,
    )
    with new_archive(Path(path), layout) as writer:
        count = _put_tables(writer, kept, warmup=False)
        if warmup:
            _put_tables(writer, early, warmup=True)
        for plane in range(layout.box.cells[0]):
            blank = np.full(layout.box.cells[1:], np.nan)
            writer.put_fields(plane, *((fields[0][plane], fields[1][plane]) if fields else (blank, blank)))
        writer.set_field_count(count if fields else 0)
        for slot, ((chain, draw), cube) in enumerate((samples or {}).items()):
            writer.put_sample(slot, 0, cube)
            writer.label_sample(slot, chain, draw)
    with closing(writer):
        writer.set_status(status)
    return Path(path)


def _describe(config, posterior, labels, parameters):
    """An entry of a nuisance parameter counts as sampled unless the config fixes it."""

    def sampled(name, sections, key):
        axis, count = DIMENSIONS[name], posterior[name].shape[2] if name in posterior else 0
        fixed = {section.name for section in sections if getattr(section, key) not in ("sample", None)}
        entries = labels.get(axis, [f"{axis}{index + 1}" for index in range(count)])
        return {entry: entry not in fixed for entry in entries}

    widths = {each.name: each.width or 1.0 for each in config.foregrounds}
    templates = sampled("foreground", config.foregrounds, "coefficient")
    nuisance = describe_nuisance(
        sampled("mean_density", config.catalogs, "mean_density"),
        sampled("bias", config.catalogs, "bias"),
        {name: widths.get(name, 1.0) if free else 0.0 for name, free in templates.items()},
    )
    spectrum = released_parameters(config, posterior["power"].shape[2])[:2]
    return [
        each
        for each in {each.name: each for each in (*spectrum, *nuisance, *parameters)}.values()
        if each.name in posterior
    ]


def _put_tables(writer, tables, warmup):
    done = np.cumprod(~np.isnan(tables["posterior/power"][..., 0]), axis=1).sum(axis=1)
    for chain in np.flatnonzero(done):
        writer.put_draws(chain, 0, {name: values[chain, : done[chain]] for name, values in tables.items()}, warmup)
    return int(done.sum())
