"""docs/api.md names what the code has, with the right arguments, and leaves out nothing that a module exports."""

import ast
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from release.programs import RUN

import ares_hpc

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
LISTED = {
    heading.strip("`"): re.findall(r"`(.*?)`", " ".join(re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)))
    for heading, text in re.findall(r"^##+ (.*)\n((?:(?!#).*\n)*)", PAGE, re.MULTILINE)
}
OBJECTS = {
    "Outcome": lambda results: ares_hpc.run_chains("gibbs-finished/run.toml"),
    "Results": lambda results: results,
    "Verdict": lambda results: results.verdict,
    "Flags": lambda results: results.flags,
    "Diagnostics": lambda results: results.diagnostics["power"],
    "Samples": lambda results: results.spectrum,
    "Mixture": lambda results: results.blackwell_rao,
    "Likelihood": lambda results: results.likelihood([2]),
    "Log-likelihood": lambda results: results.likelihood([2])(results.spectrum.mean, check=False),
    "Fields": lambda results: results.fields,
    "Estimate": lambda results: results.fields.potential(),
}


def assert_arguments(function, entry):
    """The page may leave out optional arguments, which are then private."""
    call, actual = ast.parse(entry, mode="eval").body, inspect.signature(function).parameters
    defaults = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords if keyword.arg}
    names = [argument.id for argument in call.args] + [keyword.arg or keyword.value.id for keyword in call.keywords]
    assert names == [name for name in actual if name in names], entry
    assert [argument.id for argument in call.args] == list(actual)[: len(call.args)], entry
    assert defaults == {name: actual[name].default for name in defaults}, entry
    required = {name for name, each in actual.items() if each.default is each.empty and "VAR" not in each.kind.name}
    assert required <= set(names), entry


@pytest.mark.parametrize("heading", LISTED)
def test_the_page_matches_the_code(heading, as_released):
    names = {entry.partition("(")[0]: entry for entry in LISTED[heading]}
    assert names
    with ares_hpc.open_archive("format-2/classes-whole/run.h5" if heading == "Results" else RUN) as results:
        owner = OBJECTS[heading](results) if heading in OBJECTS else import_module(heading)
        assert set(getattr(owner, "__all__", ())) <= set(names)
        for name, entry in names.items():
            member = getattr(owner, name)
            assert inspect.isroutine(member) == (name != entry), entry
            if name != entry:
                assert_arguments(member, entry)


def test_every_function_of_the_release_is_listed(answers):
    listed = {entry.partition("(")[0] for entries in LISTED.values() for entry in entries}
    assert {name.rpartition(".")[2] for name in answers["signatures"]} <= listed
