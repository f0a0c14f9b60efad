"""A comparison's results as a table, a figure and a page."""

import html
import json
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from . import figures

Run = dict[str, Any]


def write(results: dict[str, Any], out: Path) -> str:
    """Write the figure and the page, and return the table as text."""
    rows = table(results["runs"])
    plot(results["runs"], out / "perplexity.png")
    settings = {key: results[key] for key in ("config", "versions", "hardware")}
    title = html.escape(results["config"]["data"] or "State of the Union addresses")
    page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{title}</title>
<style>body {{font-family: sans-serif; max-width: 70em; margin: 2em auto}} img {{max-width: 100%}}
td {{padding: .2em 1em}} td + td {{text-align: right}} tr:first-child {{font-weight: bold}}</style>
<h1>{title}</h1>
<p>{html.escape(corpus_line(results["corpus"]))}</p>
{_html_table(rows)}
<p>Perplexities are exact, over every held-out token. Training time leaves out the search,
evaluation and checkpoints. lr is the learning rate, and eps is Adam's on the tables.
With several seeds, cells give the mean ± the standard deviation.</p>
<img src="perplexity.png" alt="Validation perplexity against steps and against training time">
{_search_section(results["trials"])}
<pre>{html.escape(json.dumps(settings, indent=1, ensure_ascii=False))}</pre>
</html>
"""
    (out / "report.html").write_text(page, "utf-8", "replace")
    return figures.text_table(rows)


def _html_table(rows: list[list[str]]) -> str:
    lines = ["".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _search_section(trials: Sequence[Run]) -> str:
    if not trials:
        return ""
    rows = [["method", "lr", "eps", "valid perplexity"]]
    for trial in trials:
        perplexity = trial["valid_perplexity"]
        outcome = f"{perplexity:.1f}" if perplexity else "diverged"
        rows.append([trial["method"], f"{trial['lr']:g}", f"{trial['eps']:g}", outcome])
    return f"""<h2>The search</h2>
<p>Each trial is a whole run with the first seed. A method's best trial gives its setting above.</p>
{_html_table(rows)}"""


def corpus_line(corpus: dict[str, Any]) -> str:
    return (
        f"{corpus['train_tokens']:,} training tokens, {corpus['vocab_size']:,} types (tokenizer:"
        f" {corpus['tokenizer']}); {corpus['valid_tokens']:,} validation tokens,"
        f" {corpus['unknown_rate']['valid']:.2%} of them unknown"
    )


def by_method(runs: Sequence[Run]) -> dict[str, list[Run]]:
    methods: dict[str, list[Run]] = {}
    for run in runs:
        methods.setdefault(run["method"], []).append(run)
    return methods


def table(runs: Sequence[Run]) -> list[list[str]]:
    heads = ["method", "seeds", "valid perplexity", "test perplexity", "steps", "train seconds"]
    rows = [[*heads, "lr", "eps"]]
    for method, all_runs in by_method(runs).items():
        sound = [run for run in all_runs if not run["diverged"]]
        valid = mean_and_spread([run["valid_perplexity"] for run in sound]) if sound else "diverged"
        if 0 < len(sound) < len(all_runs):
            valid += f" ({len(all_runs) - len(sound)} diverged)"
        test = mean_and_spread([run["test_perplexity"] for run in sound if run["test_perplexity"]])
        steps = f"{statistics.fmean(run['steps'] for run in sound or all_runs):.0f}"
        seconds = mean_and_spread([run["train_seconds"] for run in sound or all_runs])
        lr = f"{all_runs[0]['lr']:g}"
        eps = f"{all_runs[0]['eps']:g}"
        rows.append([method, str(len(all_runs)), valid, test, steps, seconds, lr, eps])
    return rows


def mean_and_spread(values: Sequence[float]) -> str:
    if len(values) < 2:
        return f"{values[0]:.1f}" if values else "-"
    return f"{statistics.fmean(values):.1f} ± {statistics.stdev(values):.1f}"


def plot(runs: Sequence[Run], path: Path) -> None:
    """A line for each method's mean over seeds, in a band from the best seed to the worst."""
    figure, axes = figures.panels(1, 2, sharey=True)
    for index, (method, all_runs) in enumerate(by_method(runs).items()):
        sound = [run for run in all_runs if not run["diverged"]]
        label = method if sound else f"{method} (diverged)"
        points = list(zip(*(run["history"] for run in sound or all_runs), strict=False))
        values = [[record["valid_perplexity"] for record in point] for point in points]
        colour = "black" if method.partition(":")[0] == "full" else f"C{index}"
        for panel, key in zip(axes[0], ("step", "train_seconds"), strict=True):
            x = [statistics.fmean(record[key] for record in point) for point in points]
            panel.plot(x, list(map(statistics.fmean, values)), ".-", color=colour, label=label)
            low = list(map(min, values))
            high = list(map(max, values))
            panel.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
            if colour == "black" and sound:
                panel.axhline(statistics.fmean(values[-1]), color=colour, linestyle=":", lw=0.8)
    steps, time = axes[0]
    steps.set(xlabel="steps", ylabel="validation perplexity (exact)")
    time.set(xlabel="training seconds")
    if any(run["history"] for run in runs):
        steps.set_yscale("log")
        time.set_xscale("log")
        for axis, marks in (
            (steps.yaxis, (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 7)),
            (time.xaxis, (1, 2, 5)),
        ):
            axis.set_major_locator(LogLocator(subs=marks))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    figures.save(figure, path)
