"""The panels that `paradin plot` draws."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from paradin_petsc.errors import ParadinError
from paradin_petsc.storage.results import Index, Results
from paradin_petsc.storage.vtk import Level

AXIS_NAMES = "xyz"
MOST_CURVES = 6
MOST_WINDOWS = 60
MOST_ERROR_LEVELS = 200

Item = TypeVar("Item")
History = list[dict[str, Any]]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most `most` items, evenly spaced, with the first and the last."""
    return [items[round(position)] for position in np.linspace(0, len(items) - 1, min(most, len(items)))]


def draw(results: Results, index: Index, step: int, plane: tuple[int, float] | None = None) -> Figure:
    """Fields on the top row; below them the error over time, and how the solver converged."""
    level = results.read_level(step)
    long_axes = [axis for axis in range(3) if len(level.axes[axis]) > 1] or [0]
    if plane is not None and len(long_axes) < 3:
        raise ParadinError(f"--slice needs a 3-D grid, and that of {results.path} is {len(long_axes)}-D")
    fields = ["u"] if level.error is None else ["u", "error"]
    figure = Figure(figsize=(12, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(5, 3.5))
    for panel, name in zip(top.subplots(1, len(fields), squeeze=False)[0], fields, strict=True):
        if len(long_axes) == 1:
            _curves(panel, results, index, step, name, long_axes[0])
        else:
            _map(panel, level, name, long_axes, plane, index.times[step])
    panels = bottom.subplots(1, len(fields) + 1)
    if level.error is not None:
        _error_over_time(panels[0], results, index)
    history = results.read_history()
    _residuals(panels[-2], history)
    _iterations(panels[-1], history)
    status = index.record["status"]
    figure.suptitle(results.stem + ("" if status == "complete" else f" ({status})"), parse_math=False)
    return figure


def _title(name: str) -> str:
    return "Solution u" if name == "u" else "Error u − exact"


def _curves(panel: Axes, results: Results, index: Index, last: int, name: str, axis: int) -> None:
    steps = spread(sorted(step for step in index.times if step <= last), MOST_CURVES)
    colours = colormaps["viridis"](np.linspace(0.9, 0, len(steps)))
    for step, colour in zip(steps, colours, strict=True):
        level = results.read_level(step)
        marker = "o" if level.u.size < 20 else ""
        values = getattr(level, name).ravel()
        panel.plot(
            level.axes[axis], values, color=colour, marker=marker, label=f"t = {index.times[step]:.4g}"
        )
    panel.set(title=_title(name), xlabel=AXIS_NAMES[axis])
    panel.legend()


def _map(
    panel: Axes, level: Level, name: str, long_axes: list[int], plane: tuple[int, float] | None, time: float
) -> None:
    values, title = getattr(level, name), f"{_title(name)} at t = {time:.4g}"
    if len(long_axes) == 3:
        normal, position = plane or (2, float(level.axes[2].mean()))
        nodes = level.axes[normal]
        nearest = int(np.argmin(np.abs(nodes - position)))
        if abs(nodes[nearest] - position) > 1.001 * (nodes[1] - nodes[0]):
            raise ParadinError(
                f"--slice {AXIS_NAMES[normal]}={position:g} misses the grid, "
                f"which runs from {nodes[0]:g} to {nodes[-1]:g}"
            )
        values = values.take(nearest, axis=2 - normal)
        long_axes = [axis for axis in long_axes if axis != normal]
        title += f", {AXIS_NAMES[normal]} = {nodes[nearest]:.4g}"
    across, up = (level.axes[axis] for axis in long_axes)
    values = values.reshape(len(up), len(across))
    style: dict[str, Any] = {"cmap": "viridis"}
    if name == "error":
        largest = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    mesh = panel.pcolormesh(across, up, values, shading="nearest", rasterized=True, **style)
    if 0.25 < np.ptp(up) / np.ptp(across) < 4:
        panel.set_aspect("equal")
    panel.set(title=title, xlabel=AXIS_NAMES[long_axes[0]], ylabel=AXIS_NAMES[long_axes[1]])
    bar = panel.figure.colorbar(mesh, cax=panel.inset_axes((1.04, 0, 0.04, 1)))
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")


def _error_over_time(panel: Axes, results: Results, index: Index) -> None:
    steps = spread(sorted(step for step in index.times if step > 0), MOST_ERROR_LEVELS)
    errors = (results.read_level(step).error for step in steps)
    norms = np.array(
        [[np.abs(e).max(), math.sqrt(np.mean(e**2)), np.abs(e).mean()] for e in errors if e is not None]
    ).reshape(-1, 3)
    times = [index.times[step] for step in steps]
    for label, values in zip(("Linf", "L2", "L1"), norms.T, strict=True):
        panel.plot(times, values, marker="." if len(steps) < 50 else "", label=label)
    panel.set(title="Error of the saved levels", xlabel="t", yscale="log" if (norms > 0).any() else "linear")
    panel.legend()


def _residuals(panel: Axes, history: History) -> None:
    panel.set(title="Newton convergence", xlabel="Newton iteration", ylabel="residual norm")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    windows = spread([window for window in history if any(window["residual_norms"])], MOST_WINDOWS)
    if not windows:
        return
    shades = ScalarMappable(Normalize(windows[0]["time"], windows[-1]["time"]), "viridis")
    for window in windows:
        norms = [norm or math.nan for norm in window["residual_norms"]]
        panel.semilogy(norms, marker=".", linewidth=1, color=shades.to_rgba(window["time"]))
    if len(windows) > 1:
        panel.figure.colorbar(shades, ax=panel).ax.set_title("t")


def _iterations(panel: Axes, history: History) -> None:
    times = [window["time"] for window in history]
    series = (
        ("levels", "levels", ":", "s"),
        ("linear_iterations", "linear", "-", "o"),
        ("newton_iterations", "Newton", "--", "x"),
    )
    for key, label, line, marker in series:
        counts = [window[key] for window in history]
        panel.plot(
            times, counts, line, drawstyle="steps-pre", marker=marker if len(times) < 40 else "", label=label
        )
    most_levels = max((window["levels"] for window in history), default=0)
    panel.set(title="Levels and iterations of each window", xlabel="t")
    if most_levels > 30:
        panel.set_yscale("log")
    else:
        panel.set_ylim(0, 1.25 * panel.get_ylim()[1])
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend()
