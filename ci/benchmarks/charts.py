"""Draws the charts in docs/."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from servers import ROOT

Lines = Mapping[str, Sequence[float]]


def save(figure: Any, name: str) -> None:
    # Real text and fixed ids keep the file small, and unchanged where the figures are.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(ROOT / "docs" / f"{name}.svg", bbox_inches="tight", metadata={"Date": None, "Creator": None})


def against_fill(name: str, unit: str, fills: Sequence[float], panels: Mapping[str, Lines]) -> None:
    figure = Figure(figsize=(3.6 * len(panels) + 0.5, 3.2))
    for axes, (title, lines) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
        percents = [round(100 * fill) for fill in fills]
        for (label, values), marker in zip(lines.items(), "os^x"):
            axes.plot(percents, values, marker=marker, fillstyle="none", label=label)
        axes.set(title=title, xlabel="fill, %", xticks=percents, ylim=(0, None))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel(unit)
    figure.axes[0].legend()
    save(figure, name)


def ratios(name: str, title: str, values: Mapping[str, float]) -> None:
    figure = Figure(figsize=(5, 3.4))
    axes = figure.subplots()
    bars = axes.barh(list(values), list(values.values()),
                     color=["tab:blue" if value >= 1 else "tab:red" for value in values.values()])
    axes.bar_label(bars, fmt="%.2f", padding=2)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(title=title, xlabel="logdisk / best peer")
    save(figure, name)
