"""Query times as a dot chart."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

_MARKS = {"Atlas": ("o", "#0072b2"), "Oxigraph": ("s", "#d55e00"), "Virtuoso": ("^", "#009e73")}


def draw(times: dict[str, dict[str, float]], path: Path) -> None:
    names = sorted(times["Atlas"], key=times["Atlas"].__getitem__, reverse=True)
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for store, seconds in times.items():
        marker, colour = _MARKS[store]
        axes.plot([seconds[name] * 1000 for name in names], names, marker, color=colour, label=store)
    axes.set(
        xscale="log", xlabel="median milliseconds over HTTP (left is faster)", title="LUBM(10), one node"
    )
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.grid(color="#e4e4e4")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend()
    figure.savefig(path, dpi=100)
