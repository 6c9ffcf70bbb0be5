"""The pictures of the benchmarks and of the paper's study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, LIGHT_BLUE, ORANGE, GREY, LIGHT_GREY = "#1f5fa8", "#8db8e2", "#d9822b", "#666666", "#c4c4c4"


def _figure(panels: int, height: float = 2.9, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8, height), dpi=100, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False, sharey=share_y)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def _save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Software": None})


def speed_ups(panels: Mapping[str, Mapping[str, Mapping[int, float]]], most_timed: int, path: Path) -> None:
    """Draws each panel's programs against the number of groups. Past `most_timed`, the points are traced."""
    figure, axes = _figure(len(panels), 3.6, share_y=True)
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for (label, points), colour in zip(curves.items(), (BLUE, LIGHT_BLUE, ORANGE, GREY), strict=False):
            timed = {groups: ratio for groups, ratio in points.items() if groups <= most_timed}
            panel.plot(list(points), list(points.values()), "o--", color=colour, markerfacecolor="white")
            panel.plot(list(timed), list(timed.values()), "o-", color=colour, label=label)
        panel.axhline(1, color=LIGHT_GREY, zorder=0)
        panel.set_title(title, fontsize=10)
        panel.set_xlabel("time groups")
        panel.set_xscale("log", base=2)
        panel.set_yscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_major_formatter("{x:g}x")
    axes[0].set_ylabel("speed-up")
    figure.suptitle(
        "Long runs: full points are timed, and hollow ones are traced critical paths", fontsize=11
    )
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9
    )
    _save(figure, path)


def residuals(panels: Mapping[str, Mapping[str, Sequence[float]]], path: Path) -> None:
    figure, axes = _figure(len(panels), share_y=True)
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for (label, norms), colour in zip(curves.items(), (BLUE, ORANGE), strict=True):
            panel.semilogy([norm / norms[0] for norm in norms], "o-", markersize=3, color=colour, label=label)
        panel.set_title(title, fontsize=10)
        panel.set_xlabel("iteration")
        panel.xaxis.get_major_locator().set_params(integer=True)
    axes[0].set_ylabel("relative residual")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    _save(figure, path)
