"""How far some draws of a gradient are from the exact one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..montecarlo import Estimate, sample_mean


class GradientError(NamedTuple):
    """How far sampled gradients are from the exact one.

    Attributes:
        squared_bias, variance, mse: each divided by ``squared_norm``. The first is estimated
            without bias, so it can come out slightly negative.
        cosine: of the angle between a sampled gradient and the exact one.
        squared_norm: of the exact gradient.
    """

    squared_bias: Estimate
    variance: Estimate
    mse: Estimate
    cosine: Estimate
    squared_norm: float


def check_draws(draws: int) -> None:
    if draws < 3:
        raise ValueError(f"draws must be at least 3, got {draws}")


class Errors:
    """Statistics of the errors x_i = sampled − exact, from their running sum alone."""

    def __init__(self, exact: Tensor) -> None:
        self.exact = exact.flatten()
        self.total = torch.zeros_like(exact).flatten()
        self.norm = _dot(self.exact, self.exact)
        self.rows: list[tuple[float, float, float]] = []

    def add(self, gradient: Tensor) -> None:
        error = gradient.flatten().sub_(self.exact)
        square = _dot(error, error)
        along = _dot(error, self.exact)
        length = math.sqrt(max(0, self.norm + 2 * along + square) * self.norm)
        cosine = (self.norm + along) / length if length else 0.0
        self.rows.append((square, _dot(error, self.total), cosine))
        self.total += error

    def summary(self) -> GradientError:
        squares, crosses, cosines = torch.tensor(self.rows, dtype=torch.float64).unbind(1)
        squares, crosses, n = squares / self.norm, crosses / self.norm, len(squares)
        # x_i · x_j has mean bias² for i ≠ j, and crosses[i] is its sum over j < i.
        squared_bias = float(crosses.sum()) / math.comb(n, 2)
        mse = sample_mean(squares)
        # The standard errors are the jackknife's spread, with each draw's mean product with the
        # earlier draws standing in for that with all others. That errs on the large side.
        products = crosses[1:] / torch.arange(1, n)
        weights = torch.arange(1, n) / math.comb(n, 2)

        def with_error(value: float, influence: Tensor) -> Estimate:
            centred = influence - weights.double() @ influence
            return Estimate(value, math.sqrt(float(weights.double() @ centred**2) / (n - 2)), n)

        return GradientError(
            with_error(squared_bias, 2 * products),
            with_error(mse.value - squared_bias, squares[1:] - 2 * products),
            mse,
            sample_mean(cosines),
            self.norm,
        )


def _dot(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())  # summed pairwise; BLAS's running sum loses digits on a large table
