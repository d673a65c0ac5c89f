"""The page: its sections in order, each with its figures and its words."""

import base64
from collections.abc import Iterator
from importlib import resources
from itertools import count

from ares_hpc.analysis.report import facts
from ares_hpc.analysis.report.figures import FIGURES, render
from ares_hpc.analysis.report.markup import Html, tag
from ares_hpc.analysis.report.subject import NotApplicable, NothingToShow, Subject

SECTIONS = ("Spectrum", "Fit", "Parameters", "Survey", "Maps", "Posterior", "Chains", "Cost", "Settings")
"""Each holds its words, then its `FIGURES`, then its `TABLES`. An empty one is left out."""
_WORDS = {"Survey": facts.survey, "Cost": facts.cost, "Settings": facts.settings}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def build_page(subject: Subject) -> str:
    archive, numbers = subject.results.archive, count(1)
    contents = {title: parts for title in SECTIONS if (parts := _section(subject, title, numbers))}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("title", f"{archive.path.name} · ares-hpc"),
        tag("style", Html(resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8"))),
    )
    header = tag(
        "header",
        tag("p", f"{subject.results.run.spectrum_name.capitalize()} and density field", class_="kicker"),
        tag("h1", archive.path.name),
        tag("p", facts.subtitle(subject)),
    )
    links = tag("nav", *(tag("a", title, href=f"#{_anchor(title)}") for title in contents))
    sections = [tag("section", tag("h2", title), *parts, id=_anchor(title)) for title, parts in contents.items()]
    footer = tag(
        "footer",
        f"Sampled by ares-hpc {archive.program_version}. "
        "The model is that of Jasche, Kitaura, Wandelt & Enßlin 2010, MNRAS 406, 60.",
    )
    body = tag("body", header, links, tag("main", *facts.science(subject), *facts.verdict(subject), *sections), footer)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _section(subject: Subject, title: str, numbers: Iterator[int]) -> list[Html]:
    parts = _WORDS[title](subject) if title in _WORDS else []
    for name, entry in FIGURES.items():
        if entry.section == title:
            parts += _figure(subject, name, numbers)
    return parts + facts.tables(subject, title)


def _figure(subject: Subject, name: str, numbers: Iterator[int]) -> list[Html]:
    title = FIGURES[name].title
    try:
        picture, caption = render(subject, name)
    except NotApplicable:
        return []
    except NothingToShow as reason:
        return [tag("p", tag("b", f"{title}: not drawn. "), str(reason), class_="absent")]
    image = tag("img", src=f"data:image/png;base64,{base64.b64encode(picture).decode()}", alt=title)
    label = tag("b", f"Figure {next(numbers)}. {title}. ")
    return [tag("figure", image, tag("figcaption", label, caption), id=f"figure-{name}")]


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-")
