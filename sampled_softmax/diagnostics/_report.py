"""What ``compare`` found, as a table and as a plot."""

from collections import Counter
from os import PathLike
from typing import Any, NamedTuple

from ..montecarlo import Estimate

ENOUGH = 1 / 8  # of gradient error. experiments/gradient-error sets it beside the quality reached


def depends_on_m(calls: list[str]) -> bool:
    """Whether a loss is sampled, or would be with a smaller m."""
    uses = {use for call in calls for use in call.split(", ")}
    return any(x.startswith("sampled") or x in ("exact loss", "exact cross_entropy") for x in uses)


class Row(NamedTuple):
    num_samples: int
    gradient_samples: int | None
    loss: Estimate
    gradient_error: Estimate
    seconds: float


class Comparison(NamedTuple):
    """A step is ``loss_fn()`` and its backward pass, without an optimizer.

    Attributes:
        rows: one for each m without ``gradient_samples``, and then each with it. A row has
            ``num_samples``, ``gradient_samples``, ``loss``, a step's ``seconds``, and
            ``gradient_error``: the mean squared error over all trained parameters, divided by the
            exact gradient's squared norm.
        true_loss: the full softmax's.
        exact_seconds: of a step with the full softmax.
        output_share: the output layer's part of that step.
        calls: for each call of the layer, what was sampled, was exact, or needed all logits.
    """

    rows: list[Row]
    true_loss: float
    exact_seconds: float
    output_share: float
    calls: list[str]

    @property
    def recommended(self) -> int | None:
        """The smallest m tried whose error without thinning is at most 1/8, if m matters.

        It holds only for a model that has trained: an untrained one's softmax is easy to sample.
        """
        unthinned = (row for row in self.rows if row.gradient_samples is None)
        enough = [row.num_samples for row in unthinned if row.gradient_error.value <= ENOUGH]
        return min(enough) if enough and depends_on_m(self.calls) else None

    def __str__(self) -> str:
        table = [("m", "k", "loss", "gradient error", "step, ms", "speed-up")]
        table += [("exact", "", f"{self.true_loss:.4g}", "", _ms(self.exact_seconds), "")]
        for m, k, loss, error, seconds in self.rows:
            spread = f"{error.value:.2g} ± {error.standard_error:.1g}"
            gain = f"{self.exact_seconds / seconds:.2f}"
            table += [(f"{m:,}", str(k or ""), f"{loss.value:.4g}", spread, _ms(seconds), gain)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table]
        lines += [
            f"The output layer takes {self.output_share:.1%} of the exact step, so a step can be at"
            f" most {1 / (1 - self.output_share):.1f} times as fast."
        ]
        lines += [f"{n} call{'s' * (n > 1)}: {uses}" for uses, n in Counter(self.calls).items()]
        if any("all logits" in uses for uses in self.calls):
            lines += ["A call that needs all logits gains little or nothing."]
        if self.recommended:
            lines += [
                f"Recommended: num_samples={self.recommended} or more, the least with an error of"
                " at most 1/8. That holds only if this model has trained already."
            ]
        elif depends_on_m(self.calls):
            lines += ["No m here has an error of at most 1/8: try larger ones."]
        else:
            lines += ["No m is recommended, since no mean or summed cross-entropy is taken."]
        return "\n".join(lines)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """A matplotlib figure of the gradient's error and the time, saved if given a path."""
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise ImportError("plot needs matplotlib: pip install matplotlib") from error
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        errors, times = figure.subplots(1, 2, sharex=True)
        for k in dict.fromkeys(row.gradient_samples for row in self.rows):
            rows = sorted((x for x in self.rows if x.gradient_samples == k), key=lambda x: x[0])
            label = f"k = {k}" if k else "not thinned"
            sizes = [x.num_samples for x in rows]
            values = [
                x.gradient_error.value if x.gradient_error.value > 1e-9 else "nan" for x in rows
            ]
            errors.loglog(sizes, [*map(float, values)], "o-")  # 0 has no logarithm
            times.plot(sizes, [1000 * x.seconds for x in rows], "o-", label=label)
        times.axhline(1000 * self.exact_seconds, color="black", label="full softmax")
        rest = 1000 * self.exact_seconds * (1 - self.output_share)
        times.axhline(rest, color="grey", linestyle=":", label="without the output layer")
        errors.set(xlabel="num_samples", ylabel="gradient error")
        times.set(xlabel="num_samples", ylabel="milliseconds a step", ylim=(0, None))
        errors.axhline(ENOUGH, color="black", linestyle="--", label="an error of 1/8")
        sizes = sorted({row.num_samples for row in self.rows})
        errors.set_xticks(sizes, [f"{m:,}" for m in sizes])
        errors.set_xticks([], minor=True)
        for axes in (errors, times):
            axes.tick_params("x", labelrotation=90)
        figure.legend(loc="outside upper center", ncols=6, frameon=False)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.1f}"
