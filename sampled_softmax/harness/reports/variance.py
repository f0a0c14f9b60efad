"""Gradient errors as a table, a verdict and a figure."""

from pathlib import Path
from typing import Any

from . import figures
from .perplexity import by_method

Stage = dict[str, Any]
ENOUGH = 0.1  # of the minibatch's own noise


def text(stages: list[Stage]) -> str:
    columns = {
        "hidden_mse": "hidden MSE",
        "weight_mse": "weight MSE",
        "weight_squared_bias": "weight bias²",
        "weight_cosine": "weight cosine",
        "log_z_bias": "log Z bias",
        "effective_sample_size": "ESS",
    }
    rows = [["method", "stage", "m", *columns.values()]]
    for stage in stages:
        for record in stage["records"]:
            cells = [f"{record[key]['value']:.3g}" for key in columns]
            cells[1] += f" ± {record['weight_mse']['standard_error']:.1g}"
            rows.append([record["method"], stage["stage"], str(record["num_samples"]), *cells])
    noise = ", ".join(f"{stage['minibatch_noise']:.2f} ({stage['stage']})" for stage in stages)
    verdicts = [f"  {method}: {verdict}" for method, verdict in enough(stages).items()]
    return "\n".join(
        [
            figures.text_table(rows),
            f"\nErrors are over the exact gradient's squared norm. Minibatch noise: {noise}.",
            f"m is enough when the weight's MSE is at most {ENOUGH:.0%} of the minibatch's noise"
            " at every stage, so that sampling adds little to the noise that training has anyway:",
            *verdicts,
        ]
    )


def enough(stages: list[Stage]) -> dict[str, str]:
    verdicts = {}
    for method, records in by_method(stages[0]["records"]).items():
        sizes = [record["num_samples"] for record in records]
        too_few = [
            record["num_samples"]
            for stage in stages
            for record in by_method(stage["records"])[method]
            if not record["weight_mse"]["value"] <= ENOUGH * stage["minibatch_noise"]
        ]
        good = [m for m in sizes if m > max(too_few, default=0)]
        verdicts[method] = f"m = {good[0]} is enough" if good else f"needs m > {sizes[-1]}"
    return verdicts


def plot(stages: list[Stage], path: Path) -> None:
    figure, axes = figures.panels(2, len(stages), sharex=True, sharey="row")
    for column, stage in zip(axes.T, stages, strict=True):
        methods = by_method(stage["records"])
        for panel, part in zip(column, ("weight", "hidden"), strict=True):
            for index, (method, records) in enumerate(methods.items()):
                sizes = [record["num_samples"] for record in records]
                errors = [record[f"{part}_mse"] for record in records]
                style = "k--" if index == len(methods) - 1 else ".-"  # the last is the reference
                values, spread = ([e[key] for e in errors] for key in ("value", "standard_error"))
                panel.errorbar(sizes, values, spread, fmt=style, label=method)
            panel.set(xscale="log", yscale="log")
            panel.set_xticks(sizes, map(str, sizes))
            panel.tick_params("x", which="minor", bottom=False, labelbottom=False)
        column[0].axhline(stage["minibatch_noise"], color="grey", ls=":", label="minibatch noise")
        column[0].set_title(stage["stage"])
        column[1].set_xlabel("candidates a row, m")
    axes[0, 0].set_ylabel("relative MSE, weight's gradient")
    axes[1, 0].set_ylabel("relative MSE, hidden states' gradient")
    figures.save(figure, path)
