"""`paradin plot`: a picture of saved results. It needs neither PETSc nor MPI."""

import argparse
import importlib.util
import math
from pathlib import Path

from paradin_petsc.app.storage.files import atomic_file, prepare_to_write
from paradin_petsc.app.storage.results import Index, Results
from paradin_petsc.errors import ParadinError

PICTURE_FORMATS = (".png", ".pdf", ".svg")


def _plane(text: str) -> tuple[int, float]:
    name, _, value = text.lower().partition("=")
    try:
        axis, position = ("x", "y", "z").index(name.strip()), float(value)
        if math.isfinite(position):
            return axis, position
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a plane such as z=0.5")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="paradin plot",
        description="Draw the solution, its error and the convergence history of a run.",
        allow_abbrev=False,
    )
    parser.add_argument("results", type=Path, metavar="RESULTS", help="the run's output.file")
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="a .png, .pdf or .svg (default: RESULTS.png)"
    )
    parser.add_argument("--step", type=int, metavar="N", help="the saved step to draw (default: the last)")
    parser.add_argument(
        "--slice",
        type=_plane,
        metavar="AXIS=VALUE",
        help="the plane of a 3-D grid (default: the middle of z)",
    )
    return parser


def _chosen_step(index: Index, step: int | None, path: Path) -> int:
    if not index.times:
        raise ParadinError(f"{path} holds no time level yet")
    if step is None:
        return max(index.times)
    if step not in index.times:
        nearest = sorted(sorted(index.times, key=lambda saved: abs(saved - step))[:3])
        raise ParadinError(f"step {step} is not in {path}; the nearest are {', '.join(map(str, nearest))}")
    return step


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    if arguments.results.suffix.lower() in (".yaml", ".yml"):
        raise ParadinError(
            f"plot reads results, not a config: give it the output.file of {arguments.results}"
        )
    results = Results(arguments.results)
    index = results.read_index()
    step = _chosen_step(index, arguments.step, results.path)
    picture = arguments.output or results.path.with_name(f"{results.stem}.png")
    if picture.suffix.lower() not in PICTURE_FORMATS:
        raise ParadinError(f"cannot draw {picture}: its name must end in {', '.join(PICTURE_FORMATS)}")
    if arguments.output is None and picture.exists():
        raise ParadinError(f"{picture} exists already; to replace it, add --output {picture}")
    if importlib.util.find_spec("matplotlib") is None:
        raise ParadinError("plot needs Matplotlib, which is optional: pip install matplotlib")

    from paradin_petsc.app.storage.figures import draw

    figure = draw(results, index, step, arguments.slice)
    prepare_to_write(picture)
    with atomic_file(picture) as stream:
        figure.savefig(stream, format=picture.suffix[1:].lower(), dpi=130)
    print(picture)
    return 0
