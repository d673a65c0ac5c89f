"""Run the commands of docs/tutorial.md on 2M++, and put their output and figures into that page.

    ARES_DATA=FOLDER python -m bench.tutorial

A `console` block of the page holds commands after "$ ". All else in it is replaced by what they print. Read the page's
prose afterwards: it interprets that output.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.common import data_file

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "tutorial.md"
PROGRESS = re.compile(r"^.*\d+%.*(left|ETA).*\n", re.MULTILINE)


def transcript(command: str, folder: Path) -> str:
    """A command and what it prints, without the folder's name and the lines of progress."""
    print(f"$ {command}", flush=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    job = subprocess.run(command, shell=True, cwd=folder, env=os.environ | {"PATH": path}, text=True, **streams)
    if job.returncode:
        raise SystemExit(f"{job.stdout}\nThe command ended with status {job.returncode}. The page is unchanged.")
    return f"$ {command}\n" + PROGRESS.sub("", job.stdout).replace(f"{folder}/", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, help="an empty folder, in which to keep the run")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(parser.parse_args().folder or scratch).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(data_file("2MPP.txt"), folder)

        def replay(block: re.Match[str]) -> str:
            commands = re.findall(r"^\$ (.*)", block[1], re.MULTILINE)
            return f"```console\n{''.join(transcript(command, folder) for command in commands)}```"

        page = re.sub(r"```console\n(.*?)```", replay, PAGE.read_text(), flags=re.DOTALL)
        for name in re.findall(r"\(figures/tutorial-(.*?)\)", page):
            shutil.copy(folder / name, DOCS / "figures" / f"tutorial-{name}")
    PAGE.write_text(page)


if __name__ == "__main__":
    main()
