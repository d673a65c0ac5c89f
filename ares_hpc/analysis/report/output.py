"""Writing the page and the figures to files."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from ares_hpc.analysis.report.figures import FIGURES, named_figure, render
from ares_hpc.analysis.report.page import build_page
from ares_hpc.analysis.report.style import file_of
from ares_hpc.analysis.report.subject import NothingToShow, Point, Subject
from ares_hpc.analysis.results import Results, open_archive
from ares_hpc.atomic import is_same, replacing
from ares_hpc.errors import InputError
from ares_hpc.mesh.slabs import split
from ares_hpc.mesh.team import Team

PAGE_SUFFIXES = (".html", ".htm")
FIGURE_SUFFIXES = (".pdf", ".png")

Run = str | Path | Results


def write_report(run: Run, path: str | Path, *, through: Point | None = None) -> Path:
    """Write the page of an archive, given by its path or opened, in place of any page there.

    The slices of the maps meet at `through`, in Mpc/h; by default in the middle of the survey.
    """
    with _opened(run, through) as subject:
        return _save_page(subject, path)


def report_together(team: Team, results: Results, page: Path, spectrum: Path) -> None:
    """Write the page, and the spectrum's figure too. Collective: each rank draws its share of the figures."""
    subject, names = Subject(results), list(FIGURES)

    def draw() -> dict[tuple[str, str], tuple[bytes, str]]:
        for number in split(range(len(names)), team.size)[team.rank]:
            with suppress(NothingToShow):
                render(subject, names[number])
        return subject.rendered

    for share in team.on_all(draw):
        subject.rendered.update(share)
    team.on_root(lambda: (_save(subject, "spectrum", spectrum), _save_page(subject, page)))


def save_figure(run: Run, name: str, path: str | Path, *, through: Point | None = None) -> Path:
    """Save one figure of the page, such as "spectrum", as PDF or PNG by the suffix of `path`."""
    with _opened(run, through) as subject:
        target = _target(subject, path, FIGURE_SUFFIXES)
        return _write(target, file_of(named_figure(subject, name), target.suffix[1:].lower()))


def save_figures(run: Run, folder: str | Path, kind: str = "pdf", *, through: Point | None = None) -> list[Path]:
    """Save every figure that the run has as `folder/NAME.pdf`, or with the kind "png" as `folder/NAME.png`."""
    paths = []
    with _opened(run, through) as subject:
        for name in FIGURES:
            with suppress(NothingToShow):
                paths.append(_save(subject, name, Path(folder) / f"{name}.{kind}"))
    return paths


@contextmanager
def _opened(run: Run, through: Point | None) -> Iterator[Subject]:
    with nullcontext(run) if isinstance(run, Results) else open_archive(run) as results:
        yield Subject(results, through)


def _save_page(subject: Subject, path: str | Path) -> Path:
    return _write(_target(subject, path, PAGE_SUFFIXES), build_page(subject).encode(errors="replace"))


def _save(subject: Subject, name: str, path: Path) -> Path:
    target = _target(subject, path, FIGURE_SUFFIXES)
    return _write(target, render(subject, name, target.suffix[1:].lower())[0])


def _target(subject: Subject, path: str | Path, suffixes: tuple[str, ...]) -> Path:
    """Insisting on the suffix keeps a slip of the hand from replacing a config or a catalogue."""
    target = Path(path)
    if is_same(target, subject.results.archive.path):
        raise InputError(f"{target} is the archive itself: name another file for the output")
    if target.is_dir():
        raise InputError(f"{target} is a folder: name a file, such as {target / ('report' + suffixes[0])}")
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in {' or '.join(suffixes)}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {target.parent}: {error.strerror}") from error
    return target


def _write(target: Path, content: bytes) -> Path:
    with replacing(target) as temporary:
        temporary.write_bytes(content)
    return target
