"""Run the tutorials, and put their output and figures into their pages.

    ARES_DATA=FOLDER python -m bench.tutorial [PAGE ...]

A `console` block holds commands after "$ ", and all else in it is replaced by what they print. A `text` block after a
`python` block is replaced by what that prints. A comment `<!-- show: REGEX -->` above a block keeps only the lines that
match. Read a page's prose afterwards: it interprets that output. The page on DESI needs desilike and iminuit.
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.common import data_file

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
INPUTS = {"tutorial": ["2MPP.txt"], "tutorial-desi": [], "tutorial-notebook": ["2MPP.txt"], "tutorial-quasars": []}
BLOCK = re.compile(
    r"(?:<!-- show: (?P<show>[^\n]*) -->\n)?```(?P<language>console|python)\n(?P<code>.*?)```(?:\n\n```text\n.*?```)?",
    re.DOTALL,
)
TRUSTED = "This run can be trusted."


def run_command(command: str, folder: Path) -> str:
    """What a command prints, without the folder's name."""
    print(f"$ {command}", flush=True)
    paths = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]), "PYTHONPATH": str(ROOT)}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    job = subprocess.run(command, shell=True, cwd=folder, env=os.environ | paths, text=True, **streams)
    print(job.stdout, flush=True)
    if job.returncode:
        raise SystemExit(f"The command ended with status {job.returncode}. Its page is unchanged.")
    return job.stdout.replace(f"{folder}/", "")


def run_python(code: str, folder: Path, names: dict) -> str:
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    print(output.getvalue(), flush=True)
    return output.getvalue()


def abridged(output: str, pattern: str | None) -> str:
    """The lines that the pattern matches from their start, with "..." for the others. A match may span lines."""
    if pattern is None:
        return output
    shown, end = "", 0
    for match in re.finditer(rf"^(?:{pattern}).*\n", output, re.MULTILINE):
        gap = output[end : match.start()]
        shown, end = shown + ("...\n" if gap.strip() else gap) + match[0], match.end()
    return shown + "...\n" * bool(output[end:].strip())


def renew(page: Path, folder: Path) -> None:
    names: dict = {}

    def replay(block: re.Match[str]) -> str:
        opening = block.string[block.start() : block.start("code")]
        if block["language"] == "python":
            output = abridged(run_python(block["code"], folder, names), block["show"])
            return f"{opening}{block['code']}```" + f"\n\n```text\n{output}```" * bool(output)
        commands = re.findall(r"^\$ (.*)", block["code"], re.MULTILINE)
        outputs = (f"$ {each}\n{abridged(run_command(each, folder), block['show'])}" for each in commands)
        return f"{opening}{''.join(outputs)}```"

    text = BLOCK.sub(replay, page.read_text(encoding="utf-8"))
    if TRUSTED not in text:
        raise SystemExit(f"The run of {page.name} cannot be trusted. The page is unchanged.")
    for name in re.findall(r"\(figures/tutorial-(.*?)\)", text):
        shutil.copy(folder / name, DOCS / "figures" / f"tutorial-{name}")
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"of {', '.join(INPUTS)} (default: all)")
    parser.add_argument("--folder", type=Path, help="an empty folder, in which to keep the runs")
    args = parser.parse_args()
    if unknown := set(args.pages) - set(INPUTS):
        parser.error(f"there is no tutorial {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.pages or INPUTS:
            folder = Path(args.folder or scratch).resolve() / name
            folder.mkdir(parents=True)
            for file in INPUTS[name]:
                shutil.copy(data_file(file), folder)
            renew(DOCS / f"{name}.md", folder)


if __name__ == "__main__":
    main()
