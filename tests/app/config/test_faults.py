"""Each fault gets one line that names the file, the line, the key and the fix."""

import random
import sys

import pytest

from paradin_petsc.app.config import load_config
from paradin_petsc.errors import ParadinError

GOOD = """\
problem:
  equation: custom
  parameters: {nu: 0.01}
  domain: {x: [0, 1], y: [0, 1]}
  flux: {x: u**2/2, y: 0}
  viscosity: nu
  initial: sin(pi*x)
  boundary: 0
grid:
  nx: 16
  ny: 8
time: {end: 1.0, steps: 10}
petsc:
  pc_type: lu
output: {file: out.h5}
"""
HEAT = "problem: {equation: heat}\ngrid: {nx: 8, ny: 4}\ntime: {end: 1, steps: 50}\n"

EXAMPLE = "examples/chemotaxis_ts.py"

# What is replaced, by what, and the line, key and advice of the message.
FAULTS = [
    ("viscosity", "viscosty", 6, "problem.viscosty", "did you mean viscosity?"),
    ("grid", "gird", 9, "gird", "did you mean grid?"),
    ("steps: 10", "dt: 0.1", 12, "time.dt", "did you mean time.steps?"),
    ("  ny", "ny", 11, "ny", "did you mean grid.ny?"),
    ("  pc_type", "pc_type", 14, "pc_type", "under 'petsc:'"),
    ("ny: 8", "nx: 8", 11, "grid.nx", "repeated key, first given at case.yaml, line 10"),
    ("ny: 8", "NX: 8", 11, "grid.NX", "repeated key"),
    ("lu\n", "lu\n  -PC_type: ilu\n", 15, "petsc.-PC_type", "repeated key"),
    ("output: {file: out.h5}", "time: {}", 15, "time", "repeated key"),
    ("  nx", "\tnx", 10, "nx", "indent with spaces"),
    ("  ny", "   ny", 11, "ny", "indentation"),
    ("ny: 8", "ny = 8", 11, "ny", "'key: value'"),
    ("steps: 10", "steps:10", 12, "time.steps:10", "colon and then a space"),
    ("steps: 10}", "steps: 10", 12, "time", "close each {"),
    ("sin(pi*x)", "'sin(pi*x)", 7, "initial", "close the quotes"),
    ("nx: 16", "nx: many", 10, "grid.nx", "a whole number"),
    ("nx: 16", "nx: true", 10, "grid.nx", "a whole number"),
    ("nx: 16", "nx: 16.5", 10, "grid.nx", "a whole number"),
    ("nx: 16", "nx: [16]", 10, "grid.nx", "found a list"),
    ("nx: 16", "nx: 1", 10, "grid.nx", "from 2 to"),
    ("nx: 16", "nx: -16", 10, "grid.nx", "from 2 to"),
    ("nx: 16", "nx: 1e9", 10, "grid.nx", "coarser grid"),
    ("nx: 16", "nx: 1,000", 10, "grid.nx", "a whole number"),
    ("nx: 16", "nx: 2.000", 10, "grid.nx", "write 2 or 2000"),
    ("nx: 16", "nx: null", 9, "grid", "nx is missing"),
    ("  ny: 8\n", "", 4, "problem.domain.y", "add ny to grid"),
    ("steps: 10", "steps: 0", 12, "time.steps", "from 1 to"),
    ("steps: 10", "", 12, "time", "or 'rtol: 1e-4' and 'atol: 1e-6'"),
    ("steps: 10", "steps: 10, rtol: 1e-3", 12, "time.rtol", "not both"),
    ("steps: 10", "rtol: 1e-3", 12, "time", "atol is missing"),
    ("steps: 10", "atol: 1e-3", 12, "time", "rtol is missing"),
    ("steps: 10", "rtol: 1e4, atol: 1", 12, "time.rtol", "below 1"),
    ("steps: 10", "rtol: 1e-4, atol: 0", 12, "time.atol", "above 0"),
    ("steps: 10", "tolerance: 1e-4", 12, "time.tolerance", "did you mean time.rtol?"),
    *(
        ("boundary: 0", f"boundary: 0\n  fields: {fields}", 9, f"problem.fields{key}", advice)
        for fields, key, advice in [
            ("[u, v]", "", "each field's name and keys"),
            ("{u: -v, v: u}", ".u", "'key: value' pairs"),
            ("{u: {}, source: 1}", ".source", "under a field"),
            ("{u: {}, nu: {}}", ".nu", "a parameter has this name"),
            ("{u: {}, t: {}}", ".t", "already has a meaning"),
            ("{u: {}, error_u: {}}", ".error_u", "a field's name"),
            ("{u: {}, φ: {}}", ".φ", "ASCII"),
            ("{u: {diffusion: 1}}", ".u.diffusion", "did you mean viscosity?"),
            ("{u: {source: w}, v: {}}", ".u.source", "may use u, v, x"),
            ("{u: {initial: T}, T: {}}", ".u.initial", "T cannot appear here"),
            ("{u: {initial: e}, e: {}}", ".u.initial", "e cannot appear here"),
            ("{u: {exact: x}, v: {}}", ".v", "for every field, or for none"),
            ("{u: {}, v: {boundary: periodic}}", ".v.boundary", "v is periodic but u is dirichlet"),
            ("{u: {}, v: {algebraic: true}}", ".v.algebraic", EXAMPLE),
            ("{u: {}, v: {equation: v = u}}", ".v.equation", EXAMPLE),
            ("{u: {source: c_x}, c: {}}", ".u.source", EXAMPLE),
            ("{" + ", ".join(f"u{k}: {{}}" for k in range(33)) + "}", "", "the limit is 32"),
        ]
    ),
    ("end: 1.0", "end: 0", 12, "time.end", "above 0"),
    ("end: 1.0", "end: nan", 12, "time.end", "a number"),
    ("end: 1.0", "end: .inf", 12, "time.end", "a number"),
    ("end: 1.0", "end: 1,5", 12, "time.5", "decimal point"),
    ("{end: 1.0, steps: 10}", "10", 12, "time", "end, steps"),
    ("custom", "costum", 2, "problem.equation", "did you mean custom?"),
    ("custom", "heat", 5, "problem.flux", "'equation: custom'"),
    ("nu: 0.01", "x: 0.01", 3, "problem.parameters.x", "call it x0"),
    ("nu: 0.01", "nu: 0,01", 3, "problem.parameters.01", "decimal point"),
    ("x: [0, 1]", "x: [1, 0]", 4, "problem.domain.x", "must be below"),
    ("x: [0, 1]", "x: 1", 4, "problem.domain.x", "a start and an end"),
    ("{x: u**2/2, y: 0}", "u", 5, "problem.flux", "each direction"),
    ("u**2/2", "max(u, 0)", 5, "problem.flux.0)", "in quotes"),
    ("viscosity: nu", "viscosity: -nu", 6, "problem.viscosity", "change its sign"),
    ("viscosity: nu", "viscosity: mu", 6, "problem.viscosity", "unknown name 'mu'"),
    *(
        ("viscosity: nu", f"viscosity: {formula}", 6, "problem.viscosity", EXAMPLE)
        for formula in ("u_x^2", "ux", "du/dx", "dudy", "abs(grad(u))", "diff(u, x)", "dx(u)", "∇u", "1 + u'")
    ),
    ("viscosity: nu", "mass: 0", 6, "problem.mass", EXAMPLE),
    ("sin(pi*x)", "{file: old.vtk.series}", 7, "problem.initial.file", "there is no old.vtk.series"),
    ("sin(pi*x)", "{path: old.vtk.series}", 7, "problem.initial.path", "use one of file"),
    ("sin(pi*x)", "u", 7, "problem.initial", "u cannot appear here"),
    ("sin(pi*x)", "__import__('os').mkdir('made')", 7, "problem.initial", "not allowed"),
    ("sin(pi*x)", "open('made', 'w')", 7, "problem.initial", "not allowed"),
    ("sin(pi*x)", "x.__class__", 7, "problem.initial", "not allowed"),
    ("sin(pi*x)", "9**9**9**9", 7, "problem.initial", "tower of powers"),
    ("nx: 16", "nx: 9^9^9^9", 10, "grid.nx", "tower of powers"),
    ("sin(pi*x)", "!!python/object/apply:os.mkdir [made]", 7, "problem.initial", "tags are not allowed"),
    ("  initial: sin(pi*x)\n", "", 1, "problem", "initial is missing"),
    ("  boundary: 0\n", "", 1, "problem", "boundary is missing"),
    ("boundary: 0", "boundary: neuman", 8, "problem.boundary", "did you mean neumann?"),
    ("boundary: 0", "boundary: {x: 0}", 8, "problem.boundary", "y_min has no condition"),
    ("boundary: 0", "boundary: {x: 0, y: 0, y_max: periodic}", 8, "problem.boundary.y_max", "both ends"),
    ("boundary: 0", "boundary: {neumann: 0, dirichlet: 0}", 8, "problem.boundary", "one condition"),
    ("0\ngrid:\n  nx: 16", "periodic\ngrid:\n  nx: 2", 10, "grid.nx", "at least 3"),
    ("boundary: 0", "manufactured: yes", 8, "problem.manufactured", "add 'exact:'"),
    ("boundary: 0", "manufactured: yes\n  exact: abs(x)", 8, "problem.manufactured", "free of abs"),
    ("pc_type: lu", "pc: {type: lu}", 14, "petsc.pc", "do not nest"),
    ("pc_type: lu", "pc_type: lu -ts_view", 14, "petsc.pc_type", "its own line"),
    ("out.h5", "out.h5, levels: [11]", 15, "output.levels", "from 0 to 10"),
    ("out.h5", "out.h5, levels: [1], every: 2", 15, "output.levels", "not both"),
    ("out.h5", "out.h5, times: [0.5, 1.5]", 15, "output.times", "from 0 to time.end"),
    ("out.h5", "out.h5, times: []", 15, "output.times", "the list is empty"),
    ("out.h5", "out.h5, interval: 0", 15, "output.interval", "above 0"),
    ("out.h5", "out.h5, interval: 1e-20", 15, "output.interval", "at least 1e-09"),
    ("out.h5", "out.h5, interval: 0.1, times: 1", 15, "output.times", "not both"),
    ("out.h5", "out.h5, every: 0.1", 15, "output.every", "'interval: 0.1'"),
    ("out.h5", "out.h5, dt: 0.1", 15, "output.dt", "did you mean output.interval?"),
    ("out.h5", "out.h5, overwrite: maybe", 15, "output.overwrite", "true or false"),
    ("out.h5}", "out.h5}\ncheckpoint: {file: ./out.h5}", 16, "checkpoint", "another name"),
    ("out.h5", "r\udce9sultat.h5", 15, "output.file", "save the file as UTF-8"),
    ("output", "---\noutput", 16, "", "second document"),
]


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def message(text, *overrides):
        (tmp_path / "case.yaml").write_bytes(text.encode("utf-8", "surrogateescape"))
        with pytest.raises(ParadinError) as caught:
            load_config("case.yaml", overrides)
        assert "\n" not in str(caught.value) and len(str(caught.value)) < 400
        assert [path.name for path in tmp_path.iterdir()] == ["case.yaml"]
        return str(caught.value)

    return message


@pytest.mark.parametrize(
    ("old", "new", "line", "key", "advice"), FAULTS, ids=[ascii(f[1][:60]) for f in FAULTS]
)
def test_faults(refusal, old, new, line, key, advice):
    message = refusal(GOOD.replace(old, new, 1))
    assert message.startswith(f"case.yaml, line {line}: ") and key in message and advice in message


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("grid.nx", "section.key=value"),
        ("grid.nxx=4", "did you mean nx?"),
        ("nx=4", "did you mean grid.nx?"),
        ("grid.nx=abc", "a whole number"),
        ("grid.nx.a=4", "has no keys"),
        ("grid.nz=4", "2-D equation"),
        ("grid={nx: 4}", "ny is missing"),
        ("grid={nx: 4", "close each {"),
        ("problem.parameters.mu=1", "did you mean mu0?"),
        ("problem.parameters.mu0=-1", "above 0"),
    ],
)
def test_faults_in_overrides(refusal, override, advice):
    message = refusal(HEAT, override)
    assert message.startswith(f"--set {override}: ") and advice in message


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 30}]\n" for k in range(6))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("", "empty"),
        ("# only a comment\n", "empty"),
        ("- a\n- b\n", "found a list"),
        ("PK\x03\x04\0\0" + "x" * 40, "not a plain text file"),
        ("#" * 300_000, "256 KiB"),
        ("a: " + "[" * 1000, "nested too deeply"),
        ("a: &a [*a]", "nested 8 deep"),
        (ALIASES, "20000 values"),
    ],
    ids=["empty", "comment", "list", "binary", "huge", "deep", "endless alias", "many aliases"],
)
def test_files_that_are_not_configs(refusal, text, advice):
    message = refusal(text)
    assert message.startswith("case.yaml") and advice in message


@pytest.mark.parametrize(
    ("old", "new", "line", "key"),
    [
        ("{nu: 0.01}", "{nu: }", 3, "problem.parameters.nu"),
        ("y: [0, 1]", "y: ", 4, "problem.domain.y"),
        ("y: 0}", "y}", 5, "problem.flux.y"),
        ("viscosity: nu", "viscosity:  # nu", 6, "problem.viscosity"),
        ("boundary: 0", "boundary: {x: 0, y: 0, y_max: }", 8, "problem.boundary.y_max"),
        ("boundary: 0", "boundary: 0\n  fields:\n    u: {source: 1}\n    v:", 11, "problem.fields.v"),
        ("ny: 8", "ny:", 11, "grid.ny"),
        ("steps: 10", "steps: ", 12, "time.steps"),
        ("pc_type: lu", "ksp_rtol:", 14, "petsc.ksp_rtol"),
        ("pc_type: lu", "-ts_view -ts_dt", 13, "petsc.-ts_dt"),
        ("out.h5", "out, every: ", 15, "output.every"),
    ],
)
def test_a_blank_value_is_named(refusal, old, new, line, key):
    assert refusal(GOOD.replace(old, new, 1)).startswith(f"case.yaml, line {line}: {key}: the value is blank")


def test_a_blank_parameter_does_not_get_its_default(refusal):
    message = refusal(HEAT.replace("heat", "burgers, parameters: {mu: }"))
    assert message.startswith("case.yaml, line 1: problem.parameters.mu: the value is blank")


def test_tolerances_leave_no_step_numbers_to_choose(refusal):
    message = refusal(GOOD.replace("steps: 10", "rtol: 1e-3, atol: 1e-6"), "output.levels=[1]")
    assert "output.levels: under tolerances" in message


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "heat.yaml").write_text(HEAT)
    with pytest.raises(ParadinError, match=r"heat\.yml: cannot read.*did you mean .*heat\.yaml"):
        load_config(tmp_path / "heat.yml")
    with pytest.raises(ParadinError, match="cannot read the config"):
        load_config(tmp_path)


@pytest.mark.slow
def test_random_damage_gives_a_config_or_a_message(tmp_path):
    choose, path, refused = random.Random(0), tmp_path / "case.yaml", 0
    for _ in range(200):
        at = choose.randrange(len(GOOD))
        scrap = choose.choice([*" \n:-{}[],&*!|%?'\"\\0", "", "null", "e999", "{}"])
        path.write_text(GOOD[:at] + scrap + GOOD[at + choose.choice([0, 1, 5]) :])
        try:
            load_config(path)
        except ParadinError as error:
            refused += 1
            assert str(error).startswith(str(path)) and "\n" not in str(error)
    assert refused > 100


def test_a_fault_is_printed_once_without_a_traceback(launch, tmp_path):
    (tmp_path / "case.yaml").write_text(HEAT.replace("steps", "stepz"))
    finished = launch([sys.executable, "-m", "paradin_petsc", "run", tmp_path / "case.yaml"], ranks=3)
    printed = finished.stdout + finished.stderr
    assert finished.returncode != 0 and "Traceback" not in printed
    assert printed.count("line 3: time.stepz: unknown key; did you mean steps?") == 1
