"""The benchmark's table and plot."""

from pathlib import Path
from typing import Any

from ..bench.work import Shape
from . import figures


def table(rows: list[dict[str, Any]]) -> list[list[str]]:
    times = ["median ms", "mean", "min to max", "median × first"]
    lines = [["contender", "shape", *times, "peak MB", "setting"]]
    first: dict[object, float] = {}
    single = len({row["name"] for row in rows}) == 1
    for row in rows:
        cells = [row["name"], str(Shape(*row["shape"]))]
        if "skipped" in row:
            lines.append([*cells, "skipped", "", "", "", "", row["skipped"]])
            continue
        ms = row["median_ms"]
        peak = row["peak_mb"]
        ratio = ms / first.setdefault(None if single else cells[1], ms)
        cells += [f"{ms:.2f}", f"{row['mean_ms']:.2f}"]
        cells += [f"{min(row['rounds_ms']):.2f} to {max(row['rounds_ms']):.2f}"]
        cells += [f"{ratio:.2f}", "-" if peak is None else f"{peak:.0f}", str(row["setting"] or "")]
        lines.append(cells)
    return lines


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    shapes = list(dict.fromkeys(Shape(*row["shape"]) for row in rows))
    names = list(dict.fromkeys(row["name"] for row in rows))
    figure, axes = figures.panels(2, len(shapes), sharey=True, sharex="row")
    for row in rows:
        column = shapes.index(Shape(*row["shape"]))
        y = names.index(row["name"])
        colour = "C0" if row["name"].startswith("ours") else "C7"
        for panel, key in zip(axes[:, column], ("median_ms", "peak_mb"), strict=True):
            value = row.get(key)
            if value is None:
                note = "skipped" if "skipped" in row else "not measured"
                panel.text(0.02, y, note, va="center", transform=panel.get_yaxis_transform())
                continue
            panel.plot(max(value, 0.01), y, "o", color=colour)
            label = f"{value:.1f}" if value < 100 else f"{value:,.0f}"
            end = max(row["rounds_ms"]) if key == "median_ms" else max(value, 0.01)
            panel.annotate(label, (end, y), (8, -3), textcoords="offset points")
        if row.get("rounds_ms"):
            axes[0, column].hlines(y, min(row["rounds_ms"]), max(row["rounds_ms"]), color=colour)
    for column, shape in enumerate(shapes):
        axes[0, column].set(title=str(shape), xlabel="milliseconds a step", xscale="log")
        axes[1, column].set(xlabel="peak MB beyond the parameters", xscale="log")
    for panel in axes.flat:
        panel.margins(x=0.2)
    axes[0, 0].set_yticks(range(len(names)), names)
    axes[0, 0].set_ylim(len(names) - 0.5, -0.5)
    figures.save(figure, path)
