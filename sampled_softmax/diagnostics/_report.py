"""What ``compare`` found, as a table and as a plot."""

import math
from collections import Counter
from os import PathLike
from typing import Any, NamedTuple

from ..montecarlo import Estimate

ENOUGH = 1 / 8  # of gradient error. experiments/gradient-error sets it beside the quality reached
ENOUGH_IF_UNBIASED = 0.05  # the most that experiments/thinning allows any loss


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
    peak_bytes: int


class Comparison(NamedTuple):
    """A step is ``loss_fn()`` and its backward pass, without an optimizer.

    Attributes:
        rows: one for each setting that was tried. A row has ``num_samples``, ``gradient_samples``,
            ``loss``, a step's ``seconds`` and ``peak_bytes``, and ``gradient_error``: the mean
            squared error over all trained parameters, divided by the exact gradient's squared norm.
        true_loss: the full softmax's.
        exact_seconds: of a step with the full softmax.
        output_share: the output layer's part of that step.
        calls: for each call of the layer, what was sampled, was exact, or needed all logits.
        exact_peak_bytes: of a step with the full softmax. A peak is of the tensors that a step
            adds, its gradients included.
        num_classes: V.
    """

    rows: list[Row]
    true_loss: float
    exact_seconds: float
    output_share: float
    calls: list[str]
    exact_peak_bytes: int
    num_classes: int

    @property
    def recommended_gradient_samples(self) -> int | None:
        """The smallest k tried with all classes whose error is at most 0.05."""
        enough = [
            row.gradient_samples
            for row in self.rows
            if row.num_samples >= self.num_classes and row.gradient_samples is not None
            if row.gradient_error.value <= ENOUGH_IF_UNBIASED
        ]
        return min(enough, default=None)

    @property
    def recommended(self) -> int | None:
        """The smallest m tried whose error without thinning is at most 1/8, if m matters.

        It holds only for a model that has trained: an untrained one's softmax is easy to sample.
        """
        unthinned = (row for row in self.rows if row.gradient_samples is None)
        enough = [row.num_samples for row in unthinned if row.gradient_error.value <= ENOUGH]
        return min(enough) if enough and depends_on_m(self.calls) else None

    def __str__(self) -> str:
        table = [("m", "k", "loss", "gradient error", "step, ms", "speed-up", "peak MB")]
        exact = f"{self.true_loss:.4g}", "", _ms(self.exact_seconds), ""
        table.append(("exact", "", *exact, _megabytes(self.exact_peak_bytes)))
        for row in self.rows:
            table.append(
                (
                    "all" if row.num_samples == self.num_classes else f"{row.num_samples:,}",
                    str(row.gradient_samples or ""),
                    f"{row.loss.value:.4g}",
                    f"{row.gradient_error.value:.2g} ± {row.gradient_error.standard_error:.1g}",
                    _ms(row.seconds),
                    f"{self.exact_seconds / row.seconds:.2f}",
                    _megabytes(row.peak_bytes),
                )
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table]
        lines += [
            f"The output layer takes {self.output_share:.1%} of the exact step, so a step can be at"
            f" most {1 / (1 - self.output_share):.1f} times as fast."
        ]
        lines += [f"{n} call{'s' * (n > 1)}: {uses}" for uses, n in Counter(self.calls).items()]
        if any("all logits" in uses for uses in self.calls):
            lines += ["A call that needs all logits gains little or nothing."]
        return "\n".join(lines + self._advice())

    def _advice(self) -> list[str]:
        sizes = {row.num_samples for row in self.rows}
        lines = []
        if self.recommended_gradient_samples:
            lines.append(
                f"With all classes, gradient_samples={self.recommended_gradient_samples} is enough:"
                " it is the least here with an error of at most 0.05."
            )
        elif self.num_classes in sizes:
            lines.append("With all classes, no k here has an error of at most 0.05.")
        if self.recommended:
            lines.append(
                f"For a sampled loss, num_samples={self.recommended} is enough: it is the least"
                " here with an error of at most 1/8. That holds only if this model has trained."
            )
        elif depends_on_m(self.calls) and sizes != {self.num_classes}:
            lines.append("For a sampled loss, no m here has an error of at most 1/8.")
        return lines

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Plot each row's gradient error and time. It needs matplotlib.

        Args:
            path: where to save the figure, if anywhere.

        Returns:
            A ``matplotlib.figure.Figure``.

        Example::

            compare(model, loss_fn).plot("compare.png")
        """
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise ImportError("plot needs matplotlib: pip install matplotlib") from error
        figure = Figure(figsize=(9, 1.6 + 0.3 * len(self.rows)), layout="constrained")
        errors, times = figure.subplots(1, 2, sharey=True)
        places = range(len(self.rows))
        # An exact gradient's error is 0, which has no logarithm.
        values = [row.gradient_error.value for row in self.rows]
        errors.semilogx([each if each > 1e-9 else math.nan for each in values], places, "o")
        errors.set_yticks(places, [self._label(row) for row in self.rows])
        errors.set(xlabel="gradient error", ylim=(len(self.rows) - 0.5, -0.5))
        times.barh(places, [1000 * row.seconds for row in self.rows], height=0.6)
        times.axvline(1000 * self.exact_seconds, color="black", label="full softmax")
        rest = 1000 * self.exact_seconds * (1 - self.output_share)
        times.axvline(rest, color="grey", linestyle=":", label="without the output layer")
        times.set(xlabel="milliseconds a step")
        figure.legend(loc="outside upper right", ncols=2, frameon=False)
        if path is not None:
            figure.savefig(path, dpi=150)
        return figure

    def _label(self, row: Row) -> str:
        m = "all classes" if row.num_samples == self.num_classes else f"m = {row.num_samples:,}"
        return m if row.gradient_samples is None else f"{m}, k = {row.gradient_samples:,}"


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f}"


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.1f}"
