"""What `paradin try` tells the user: the quickest candidate that is as accurate as the program."""

from __future__ import annotations

import textwrap

from .comparison import Figures, is_accurate

WORTH_IT = 1.1  # a smaller speed-up is within the noise of one run
WIDTH = 96  # of a sentence beside the titles
_KEEP = "Keep the program as it is."


def verdict(figures: Figures) -> str:
    """Judges one candidate of ours."""
    speedup = figures["speedup"]
    if not figures["finished"]:
        return f"paradin loses: it was stopped after {1 / speedup:.0f} times as long. {_KEEP}"
    if speedup < 1:
        return f"paradin loses: it is {1 / speedup:.2f} times slower here. {_KEEP}"
    if speedup < WORTH_IT:
        return f"paradin gains nothing here. {_KEEP}"
    if is_accurate(figures):
        return f"paradin wins: it is {speedup:.2f} times quicker."
    if figures["own_error"] is None:
        return f"paradin is {speedup:.2f} times quicker, but its answer is not confirmed: check it first."
    return f"paradin is {speedup:.2f} times quicker, but less accurate. {_KEEP}"


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def advise(candidates: list[Figures], own_command: str) -> Figures:
    """Gives the figures of our best candidate, or of the first if none may be a gain, with the advice."""
    quicker = [found for found in candidates if found["finished"] and found["speedup"] >= WORTH_IT]
    quicker.sort(key=lambda found: -found["speedup"])
    winners = list(filter(is_accurate, quicker))
    unconfirmed = [found for found in quicker if found["own_error"] is None]
    ours = next(found for found in (*winners, *unconfirmed, *candidates) if found["time_groups"])
    said = verdict(ours)
    if winners and winners[0] is not ours and winners[0]["ranks"] == 1:
        said = f"{_capitalized(winners[0]['title'])} wins: it is {winners[0]['speedup']:.2f} times quicker."
    elif winners and winners[0] is not ours:
        said = f"Ranks in space win: the program is {winners[0]['speedup']:.2f} times quicker on them."
    elif winners and ours["time_groups"] == 1:
        said += " None of that is time parallelism."
    elif winners and ours["time_parallel_gain"]:
        said += f" Time parallelism gives {ours['time_parallel_gain']:.2f}x of that."
    recommended = winners[0]["command"] if winners else own_command
    return {**ours, "candidates": candidates, "recommended": recommended, "verdict": said}


def _answer(figures: Figures) -> str:
    if figures["difference"] is None:
        return f"cannot be compared: it ended at t = {figures['paradin_end']:g}, or with another size"
    if figures["own_error"] is not None:
        return f"error {figures['paradin_error']:.1e}, and the program's is {figures['own_error']:.1e}"
    return f"differs by {figures['difference']:.1e}{'' if is_accurate(figures) else ', not confirmed'}"


def _outcome(figures: Figures) -> str:
    if not figures["finished"]:
        return f"no answer after {figures['paradin_seconds']:.2f} s"
    times = f"{figures['paradin_seconds']:.2f} s, {figures['speedup']:.2f}x"
    return f"{times}; {figures['paradin_steps']} steps; {_answer(figures)}"


def _lines(figures: Figures) -> list[str]:
    why = textwrap.wrap(
        figures["rejected"] or "", WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )
    return [f"{figures['title']}: {_outcome(figures)}", *why]


def _table(rows: dict[str, list[str]]) -> list[str]:
    return [f"{'' if i else title:14}{text}" for title, texts in rows.items() for i, text in enumerate(texts)]


def summary(figures: Figures) -> str:
    share, steps = figures["window_share"], f"{figures['own_steps']} steps of {figures['own_type']}"
    details = [] if share is None else [f"  {share:.0%} of its steps were in windows"]
    details += [f"  held back: {cause}" for cause in figures["held_back"]]
    rows = {
        "as it is": [f"{figures['own_seconds']:.2f} s; {steps}, to t = {figures['own_end']:g}"],
        "tried": [line for found in figures["candidates"] for line in _lines(found)],
        "with paradin": [f"{figures['title']} in detail:", f"  {figures['command']}", *details],
    }
    return "\n".join([*_table(rows), "", figures["verdict"], f"Run: {figures['recommended']}"])


def projected(figures: Figures) -> str:
    rows = [
        f"{row['groups']} groups: {row['seconds']:.2f} s, {figures['own_seconds'] / row['seconds']:.2f}x; "
        f"a rank waits for {row['waiting']:.0%} of the solve"
        for row in figures["projections"]
    ]
    rows += ["(traced critical paths, without MPI's start and the network)"] * bool(rows)
    rows += [f"none for {gap}" for gap in figures["not_projected"]]
    return "".join(f"{line}\n" for line in _table({"projection": rows}))
