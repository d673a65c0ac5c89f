"""Packages import in one direction, and the benchmarks and the tests each stand alone."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHARED = {path.stem for path in (ROOT / "ares_hpc").glob("[!_]*.py")}
PACKAGES = "config mesh theory inputs tools survey mock model sampling store analysis run cli"
# Each may import those before it. Single modules such as `errors` are "shared".
# `__init__` stands for the public names, such as `ares_hpc.open_archive`.
ORDER = ["shared", *PACKAGES.split(), "__init__", "__main__"]
TEST_FOLDERS = {"tests", *(path.name for path in (ROOT / "tests").iterdir() if path.is_dir())}


def imports(source, package):
    """The dotted names that a module imports: in functions too, for type checking, and through `import_module`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            yield from (".".join(filter(None, [*start, node.module, alias.name])) for alias in node.names)
        elif (
            isinstance(node, ast.Call)
            and node.args
            and ast.unparse(node.func).endswith(("import_module", "__import__"))
        ):
            name = node.args[0].values[0] if isinstance(node.args[0], ast.JoinedStr) else node.args[0]
            if isinstance(name, ast.Constant):
                yield name.value


def layer(name):
    part = [*name.split("."), ""][1]
    return "shared" if part in SHARED else part if part in ORDER else "__init__"


def backward(source, path):
    part = path.with_suffix("").parts[1]
    own = "shared" if part in SHARED else part
    assert own in ORDER, f"give ares_hpc/{own} its place in ORDER"
    names = [name for name in imports(source, path.parent.parts) if name.partition(".")[0] == "ares_hpc"]
    return [f"{path} imports {name}" for name in names if ORDER.index(layer(name)) > ORDER.index(own)]


def modules(folder):
    return [(path.read_text(), path.relative_to(ROOT)) for path in sorted((ROOT / folder).rglob("*.py"))]


def test_packages_import_in_one_direction():
    assert len(modules("ares_hpc")) > 100
    assert [line for module in modules("ares_hpc") for line in backward(*module)] == []


@pytest.mark.parametrize(
    "source",
    [
        "import ares_hpc.run.launch",
        "from ares_hpc import store",
        "from ares_hpc import open_archive",
        "from ..analysis import results",
        "def late():\n    from ares_hpc.cli.main import main",
        "import_module(f'ares_hpc.cli.{name}')",
    ],
)
def test_a_backward_import_is_found(source):
    assert backward(source, Path("ares_hpc/model/bins.py"))
    assert not backward(source, Path("ares_hpc/__init__.py"))


@pytest.mark.parametrize(
    ("folder", "others"), [("ares_hpc", {"bench", *TEST_FOLDERS}), ("bench", TEST_FOLDERS), ("tests", {"bench"})]
)
def test_a_folder_stands_alone(folder, others):
    found = [(path, name) for source, path in modules(folder) for name in imports(source, path.parent.parts)]
    assert [f"{path} imports {name}" for path, name in found if name.partition(".")[0] in others] == []
