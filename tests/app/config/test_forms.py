"""Configs as people write them."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from custom_problems import step_through
from mpi4py import MPI

from paradin_petsc.app.config import CheckpointConfig, OutputConfig, TimeConfig, load_config

SHIPPED = Path(__file__).parents[3] / "configs"
CLEAN = """\
# Température à 20 °C
problem:
  equation: custom
  parameters: {nu: 0.001}
  viscosity: nu*(1 + u)
  initial: "sin(pi*x)"
  boundary: periodic
grid: {nx: 16}
time:
  end: 0.5
  steps: 1000
petsc:
  ts_type: paradin
  snes_monitor:
"""
HEAT = "problem: {equation: heat}\ngrid: {nx: 8, ny: 4}\ntime: {end: 1, steps: 50}\n"


@pytest.fixture
def load(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "case.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, overrides)

    return read


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in "utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 cp850".split()
    },
    "big-endian mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "shift-jis": CLEAN.replace("Température à 20 °C", "熱伝導の表").encode("shift-jis"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "upper case": CLEAN.upper(),
    "title case": CLEAN.title(),
    "exponents": CLEAN.replace("0.001", "1e-3").replace("1000", "1E3"),
    "fortran exponent": CLEAN.replace("0.001", "1.d-3"),
    "arithmetic": CLEAN.replace("0.5", "500*nu").replace("16", "2^4"),
    "quoted numbers": CLEAN.replace("16", "'16'").replace("1000", '"1_000"'),
    "leading zero": CLEAN.replace("16", "016"),
    "whole float": CLEAN.replace("16", "16.0"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "tabs after text": CLEAN.replace(": ", ":\t").replace("\n", "\t# note\n"),
    "curly quotes": CLEAN.replace('"sin(pi*x)"', "\u201csin(pi*x)\u201d"),
    "document markers": f"---\n{CLEAN}...\n",
    "markdown fences": f"```yaml\n{CLEAN}```\n",
    "formula on two lines": CLEAN.replace("nu*(1 + u)", "|\n    nu*(1\n    + u)"),
    "json with tabs": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
    "json with a comment": f"// exported\n{json.dumps(yaml.safe_load(CLEAN))}",
    "blank sections": CLEAN + "output:\ncheckpoint: null\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_file_forms_read_alike(load, form):
    config = load(FORMS[form])
    assert config.time == TimeConfig(0.5, 1000)
    assert config.petsc == {"ts_type": "paradin", "snes_monitor": None}
    assert config.output is None and config.checkpoint is None
    assert config.problem.shape == (16,) and config.problem.grid[0].periodic
    assert config.problem.fields[0].law.viscosity.value.function([3.0], 0.0, 0.0) == pytest.approx(0.004)
    assert config.problem.fields[0].initial.sample(0.0, [np.array([1 / 6])]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "options",
    [
        "\n  pc_type: lu\n  ts_view:\n  ksp_rtol: 1e-3",
        "\n  -pc_type: LU\n  -TS_View: true\n  --ksp_rtol: '1e-3'\n  snes_monitor: false",
        "\n  pc_type: lu\n  -ts_view  # bare\n  ksp_rtol 1e-3",
        "\n  -pc_type lu\n  -ts_view\n  -ksp_rtol 1e-3",
        "\n  -pc_type lu -ts_view\n  -ksp_rtol 1e-3",
        "\n  - -pc_type lu\n  - ts_view\n  - ksp_rtol: 1e-3",
        "{pc_type: lu, ts_view, -ksp_rtol: 1e-3}",
        "{pc_type: lu, ts_view: '', ksp_rtol: 1e-3}",
        "-pc_type lu -ts_view -ksp_rtol 1e-3",
    ],
)
def test_forms_of_petsc_options(load, options):
    assert load(f"{HEAT}petsc: {options}\n").petsc == {"pc_type": "lu", "ts_view": None, "ksp_rtol": "1e-3"}


def test_petsc_values_keep_their_meaning(load):
    options = "{ts_view: ':Out.txt', pc_python_type: my.PC, snes_ksp_ew: no, a_list: [1, 2], shift: -1e-3}"
    assert load(f"{HEAT}petsc: {options}").petsc == {
        "ts_view": ":Out.txt",
        "pc_python_type": "my.PC",
        "snes_ksp_ew": "false",
        "a_list": "1,2",
        "shift": "-1e-3",
    }


def test_overrides(load):
    config = load(
        HEAT.upper() + "petsc: -ts_type paradin -ts_view",
        "grid.nx=6",
        "Time.End = 1e-1",
        "problem.domain.x=[1, 3]",
        "petsc.-ts_type=beuler",
        "petsc.ts_view=false",
        "petsc.snes_monitor=",
        "output={file: a.h5, every: 2}",
        "output.every=",
        "output.levels=[50, 0, 7, 7]",
        "checkpoint.file=~/b c.h5",
    )
    assert config.problem.intervals == (6, 4) and config.problem.grid[0].spacing == pytest.approx(1 / 3)
    assert config.time == TimeConfig(0.1, 50)
    assert config.petsc == {"ts_type": "beuler", "snes_monitor": None}
    assert config.output == OutputConfig(Path("a.h5"), None, (0, 7, 50), False)
    assert config.checkpoint == CheckpointConfig(Path(os.path.expanduser("~/b c.h5")), 5)


@pytest.mark.parametrize(
    ("written", "overrides", "mu"),
    [
        ("parameters: ", [], 1e-3),
        ("parameters: {mu: null}, domain: ", [], 1e-3),
        ("parameters: {mu: 0.1}", ["problem.parameters.mu="], 1e-3),
        ("parameters: {mu: }", ["problem.parameters.mu="], 1e-3),
        ("parameters: {mu: }", ["problem.parameters.mu=0.2"], 0.2),
    ],
)
def test_empty_sections_and_removed_keys_are_no_blanks(load, written, overrides, mu):
    config = load(HEAT.replace("heat", f"burgers, {written}"), *overrides)
    assert config.as_dict()["problem"]["parameters"]["mu"] == mu


def test_an_override_removes_a_parameter_or_a_tolerance(load):
    text = CLEAN.replace("{nu: 0.001}", "{nu: 0.001, old: 2}") + "  ksp_rtol: 1e-3\n"
    assert load(text, "problem.parameters.old=", "petsc.ksp_rtol=") == load(CLEAN)


def test_parameters_build_on_earlier_ones(load):
    config = load(CLEAN.replace("{nu: 0.001}", "{Re: 50, L: 2, nu: L/Re}"), "problem.parameters.re=100")
    assert config.as_dict()["problem"]["parameters"] == {"Re": 100, "L": 2, "nu": 0.02}


@pytest.mark.parametrize("dump", [json.dumps, yaml.safe_dump], ids=["json", "yaml"])
@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.yaml")), ids=lambda path: path.stem)
def test_normalized_data_load_as_the_same_config(load, path, dump):
    chosen = "levels: [1, 3]" if load_config(path).time.steps else "every: 3"
    config = load_config(path, [f"output={{file: é.h5, {chosen}, overwrite: yes}}", "checkpoint.file=c"])
    assert config.output.overwrite
    assert load(dump(config.as_dict(), sort_keys=False)) == config


@pytest.mark.parametrize(
    ("name", "largest_error"), [("advection-diffusion", 0.01), ("porous-medium", 0.003), ("fractional", 0.01)]
)
def test_shipped_examples_follow_their_exact_solutions(name, largest_error):
    config = load_config(SHIPPED / f"{name}.yaml")
    levels, exact = step_through(config.problem, config.time.end / 4, config.time.steps // 4, MPI.COMM_SELF)
    assert np.abs(levels - exact).max() < largest_error < np.abs(exact[-1] - exact[0]).max() / 10


def test_the_allen_cahn_patch_loses_area_at_the_rate_of_curvature_flow():
    config = load_config(SHIPPED / "allen-cahn.yaml")
    levels, _ = step_through(config.problem, 20.0, 50, MPI.COMM_SELF)
    area = (levels + 1).sum(axis=1) / 2 * (2 / 64) ** 2
    assert area[25] - area[50] == pytest.approx(2 * np.pi * 0.03**2 * 10, rel=0.1)


def test_a_built_in_config_loads_without_petsc_or_sympy_in_an_ascii_locale(launch, tmp_path):
    (tmp_path / "case.yaml").write_text(HEAT + "output: {file: é.h5}\ncheckpoint: {file: c}", "utf-8")
    script = (
        "import sys; from paradin_petsc.app.config import load_config;"
        "load_config('case.yaml').output.file.touch(); print({'sympy', 'petsc4py.PETSc'} & set(sys.modules))"
    )
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": SHIPPED.parent}
    finished = launch([sys.executable, "-c", script], cwd=tmp_path, env=ascii_only)
    assert finished.stdout.strip() == "set()", finished.stderr
    assert "é.h5".encode() in os.listdir(bytes(tmp_path))
