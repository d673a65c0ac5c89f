"""Programs written against the release get its answers."""

import pytest
from release.checks import assert_keeps
from release.programs import PROGRAMS
from support.marks import slow

CASES = [slow(program) if program.__name__ == "reports" else program for program in PROGRAMS]


@pytest.mark.parametrize("program", CASES, ids=lambda program: program.__name__)
def test_a_program_gets_the_answers_of_the_release(program, answers, as_released):
    assert_keeps(program(), answers[program.__name__], program.__name__)
