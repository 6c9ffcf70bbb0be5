from pathlib import Path

import pytest

from paradin_petsc.app.cli.arguments import parse_arguments
from paradin_petsc.app.cli.main import main
from paradin_petsc.errors import ParadinError


def test_our_arguments_and_petscs_mix_in_any_order():
    words = (
        "-ts_view a.yaml --set grid.nx=4 -ts_init_time -1e-3 --json=o.json -KSP_type cg --set=time.end=2 -x"
    )
    arguments = parse_arguments(words.split())
    assert arguments.config == Path("a.yaml")
    assert arguments.overrides == ["grid.nx=4", "time.end=2"]
    assert arguments.json == Path("o.json")
    assert arguments.petsc == {"ts_view": None, "ts_init_time": "-1e-3", "ksp_type": "cg", "x": None}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.yaml b.yaml", "unexpected argument 'b.yaml'"),
        ("a.yaml grid.nx=4", "did you mean --set grid.nx=4"),
        ("a.yaml --jsno o.json", "did you mean --json"),
        ("a.yaml --ts_type beuler", "one dash"),
        ("a.yaml -set grid.nx=4", "did you mean --set"),
        ("a.yaml --json", "needs a file name"),
        ("a.yaml --json -ts_view", "needs a file name"),
        ("a.yaml -pc_type=lu", "-pc_type lu"),
    ],
)
def test_slips_are_named(words, message):
    with pytest.raises(ParadinError, match=message):
        parse_arguments(words.split())


def test_help_runs_the_problem_only_if_there_is_one():
    assert parse_arguments(["-help"]).wants_usage
    assert parse_arguments(["a.yaml", "--help"]).wants_usage
    assert not parse_arguments(["a.yaml", "-help"]).wants_usage


def test_a_misspelt_command_gets_a_suggestion(capsys):
    assert main(["rnu", "a.yaml"]) == 2
    assert "did you mean 'run'" in capsys.readouterr().err
