"""A proposal that gives each row candidates of its own, from an index of the class vectors."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .. import _kernels
from .._batch import Batch
from .._checks import check_count
from .._dtypes import without_autocast
from .._resizing import resized
from . import codes
from .lesson import Classes, rows_in, scorer_in
from .unigram import LearnedUnigram

_RECENT = 512  # hidden states that are kept, for their mean and covariance
_SWEEP, _FEWEST, _MOST = 32, 256, 8192  # steps for filing all classes; bounds on one step's share
_SORTING = 4  # times as fast as filing


class Filing(NamedTuple):
    """Each class's cell, and its tickets in that cell's lottery."""

    homes: Tensor
    tickets: Tensor


class Indexed(LearnedUnigram):
    """Draws some of each row's candidates from where that row's own probability lies.

    Two codebooks, whose sums approximate the class vectors, cut the classes into cells. A row takes
    the softmax of the cells, draws ``row_samples`` of them, and a class in each. Its other
    candidates are its group's, from the targets' counts, which keeps every class possible. Each
    step files a bounded slice of the classes for the next index.

    Args:
        num_classes: number of classes V.
        in_features: width of the hidden states.
        cells: about how many. None is 32,768.
        row_samples: how many of the layer's ``num_samples`` are the row's own. None is half,
            and at most 64.

    Example:
        >>> from sampled_softmax import SampledSoftmax
        >>> head = SampledSoftmax(8, 1000, 64, proposal=Indexed(1000, 8))
        >>> head(torch.randn(256, 8), torch.randint(1000, (256,))).backward()
    """

    # The index in use, of I × J cells. See Index in _kernels/problem.py.
    homes: Tensor  # (V,)
    tickets: Tensor  # (V,)
    centres: Tensor  # (I + J, d), in the units of the logits
    offsets: Tensor  # (I + J,)
    masses: Tensor  # (I, J)
    # The next one, and the sums that it will be made of.
    next_homes: Tensor
    next_tickets: Tensor
    next_masses: Tensor
    loads: Tensor  # (I, J), the tickets in each cell
    sums: Tensor  # (I + J, d), of ticket × vector under each code
    codebook: Tensor  # (I + J, d), by which it is filed
    probes: Tensor  # (I + J + 1, d): Cov(h) times the codebook, and then the mean of h
    lengths: Tensor  # (I,) and
    overlaps: Tensor  # (I, J): see codes.measure
    recent: Tensor  # hidden states; zeros where there is none yet

    def __init__(
        self,
        num_classes: int,
        in_features: int,
        cells: int | None = None,
        row_samples: int | None = None,
    ) -> None:
        super().__init__(num_classes)
        check_count("in_features", in_features)
        for name, value in (("cells", cells), ("row_samples", row_samples)):
            if value is not None:
                check_count(name, value)
        self.in_features, self.cells, self.row_samples = in_features, cells, row_samples
        i, j = codes.count(cells)
        shapes = {
            **dict.fromkeys(("centres", "sums", "codebook"), (i + j, in_features)),
            **{"offsets": (i + j,), "masses": (i, j), "loads": (i, j)},
            **{"probes": (i + j + 1, in_features), "overlaps": (i, j), "lengths": (i,)},
            "recent": (_RECENT, in_features),
        }
        for name, shape in shapes.items():
            self.register_table(name, torch.zeros(shape, dtype=torch.float32, device="cpu"))
        self.register_table("next_masses", torch.zeros(i, j, dtype=torch.float64, device="cpu"))
        for name in ("homes", "next_homes"):  # until the first sweep ends, own draws are uniform
            spread = torch.arange(num_classes, dtype=torch.int32, device="cpu") % (i * j)
            self.register_table(name, spread)
            self.register_table(name.replace("homes", "tickets"), torch.ones_like(spread))

    def observe(self, batch: Batch, classes: Classes) -> None:
        super().observe(batch, classes)
        steps, (filing, period) = self._steps_taken(), self._schedule
        with without_autocast(batch.hidden):
            self._remember(batch, steps)
            if steps % period < filing:
                self._file(classes, steps)
            if steps % period == period - 1:
                self._switch(scorer_in(classes).temperature)

    def _resized_tables(self, size: int) -> dict[str, Tensor]:
        """Until the next sweep, new classes are spread over the cells with one ticket each."""
        tables = {"counts": resized(self.counts, size)}
        spread = torch.arange(self.num_classes, max(size, self.num_classes), device=self._device)
        for prefix in ("", "next_"):
            homes, tickets = (getattr(self, prefix + name) for name in Filing._fields)
            tables[prefix + "homes"] = resized(homes, size, spread % self.masses.numel())
            tables[prefix + "tickets"] = resized(tickets, size, 1)
        return tables

    def _replicate_for_data_parallel(self) -> Self:
        raise RuntimeError(
            "nn.DataParallel would throw away Indexed's index at every step: use DDP"
        )

    def extra_repr(self) -> str:
        given = {"cells": self.cells, "row_samples": self.row_samples}
        options = "".join(f", {name}={value}" for name, value in given.items() if value)
        return f"{self.num_classes}, {self.in_features}{options}"

    @property
    def _schedule(self) -> tuple[int, int]:
        """The steps that file the classes, and those of a whole period, whose rest sorts them."""
        size = self.num_classes
        filing = math.ceil(size / min(max(size / _SWEEP, _FEWEST), _MOST))
        return filing, filing + math.ceil(filing / _SORTING)

    def _studies(self, rows: int) -> Tensor | None:
        """Strided, so that a slice is a fair sample whatever the order of ids."""
        filing, period = self._schedule
        phase = self._steps_taken() % period
        end = self.num_classes if phase < filing else phase
        return torch.arange(phase, end, filing, device=self._device)

    def _row_samples(self, m: int) -> int:
        r = self.row_samples or max(1, min(m // 2, 64))
        if r >= m:
            raise ValueError(
                f"num_samples must be more than Indexed's {r} row_samples, so that the group's"
                f" sample keeps every class possible; got {m}"
            )
        return r

    def _upcoming(self) -> tuple[Filing, float] | None:
        """The next index's filing once it is whole, and how much of its sorting is due."""
        filing, period = self._schedule
        phase = self._steps_taken() % period
        due = (phase + 1 - filing) / (period - filing)
        return (Filing(self.next_homes, self.next_tickets), due) if due > 0 else None

    def _remember(self, batch: Batch, steps: int) -> None:
        """Keep about 16 rows a step, evenly spaced among those that are not padding."""
        count = min(len(batch.hidden), _RECENT // 4)
        turn, wait = divmod(steps, max(1, count // 16))
        if count and not wait:
            real, places = batch.valid.any(1).cumsum(0), torch.arange(count, device=self._device)
            chosen = torch.searchsorted(real, places * real[-1] // count + 1)
            rows = batch.hidden[chosen.clamp_(max=len(real) - 1)].float()
            places = (places + turn * count) % _RECENT
            sound = rows.square().sum(1, True).isfinite() & (real[-1] > 0)
            self.recent[places] = rows.where(sound, self.recent[places])

    def _file(self, classes: Classes, steps: int) -> None:
        ids, scorer = self._studies(0), scorer_in(classes)
        assert ids is not None
        rows = rows_in(classes, ids)
        vectors = scorer.unit(scorer.weight.index_select(0, rows).float()).nan_to_num_(0, 0, 0)
        tickets = (
            self.counts.index_select(0, ids).add_(1).pow_(0.75).mul_(16).clamp_(max=2**30).int()
        )
        weights = tickets.float()
        if steps % self._schedule[1] == 0:
            self._begin(vectors, weights, steps)

        book = _kernels.Codes(self.probes, self.lengths, self.overlaps, self.sums, self.loads)
        homes, at_mean = _kernels.choose(vectors, *book, contiguous=True).file(
            vectors, weights, book
        )
        self.next_homes.index_copy_(0, ids, homes.int())
        self.next_tickets.index_copy_(0, ids, tickets)

        at_mean = at_mean if scorer.bias is None else at_mean + scorer.bias[rows]
        masses = scorer.capped(at_mean).double().clamp_(max=600).exp_()
        if scorer.excluded is not None:
            masses.masked_fill_(scorer.excludes(ids), 0)
        self.next_masses.view(-1).index_add_(0, homes, masses)

    def _begin(self, vectors: Tensor, weights: Tensor, steps: int) -> None:
        real = self.recent.any(1, True)
        mean = self.recent.sum(0) / real.sum().clamp(min=1)
        spread = (self.recent - mean) * real
        codes.restart_idle(self.codebook, self.loads, vectors, weights, spread, steps)
        probes, self.lengths, self.overlaps = codes.measure(self.codebook, len(self.masses), spread)
        self.probes = torch.cat([probes, mean[None]])
        for each in (self.loads, self.sums, self.next_masses):
            each.zero_()

    def _switch(self, temperature: float) -> None:
        codes.fit(self.codebook, self.sums, self.loads)
        with torch.inference_mode(False):
            self.centres = self.codebook / temperature
            self.offsets = -(self.centres @ self.probes[-1])  # at the mean, a cell has its mass
            self.masses = (self.next_masses / self.next_masses.amax()).float()
        self.homes, self.next_homes = self.next_homes, self.homes
        self.tickets, self.next_tickets = self.next_tickets, self.tickets
