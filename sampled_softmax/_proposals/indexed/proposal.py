"""A proposal that draws candidates for each row, from an index of the class vectors."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import Batch
from ..._core.checks import check_count, check_width
from ..._core.dtypes import without_autocast
from ..._core.memory import filled
from ..._core.resizing import resized
from ..base import Snapshot
from ..cached import Cached
from ..classes import Classes, rows_in_scorer, scorer_of
from ..unigram import LearnedUnigram
from . import codebooks
from .draw import draw_rows
from .inverted_lists import Index, InvertedLists
from .row_candidates import RowCandidates

_RECENT = 512  # hidden states that are kept, for their mean and covariance
_SWEEP, _FEWEST, _MOST = 32, 256, 8192  # steps for assigning all classes; bounds on a step's share
_SORTING = 4  # times as fast as assigning


class Indexed(LearnedUnigram):
    """Draws some of each row's candidates from where that row's probability lies.

    Two codebooks, whose sums approximate the class vectors, cut the classes into cells. A row takes
    the softmax of the cells, draws ``row_samples`` of them, and a class in each. Its other
    candidates are its group's, from the targets' counts, which keeps every class possible. Each
    step assigns a bounded slice of the classes to the cells of the next index.

    Args:
        num_classes: number of classes V.
        in_features: width of the hidden states.
        cells: about how many. None is 32,768.
        row_samples: how many of the layer's ``num_samples`` are drawn for each row. None is half,
            and at most 64.

    Example:
        >>> from sampled_softmax import SampledSoftmax
        >>> head = SampledSoftmax(8, 1000, 64, proposal=Indexed(1000, 8))
        >>> head(torch.randn(256, 8), torch.randint(1000, (256,))).backward()
    """

    # The index in use, of I × J cells. See Index. State dicts fix these names.
    homes: Tensor  # (V,), each class's cell id
    tickets: Tensor  # (V,), its weight in that cell
    centres: Tensor  # (I + J, d), in the units of the logits
    offsets: Tensor  # (I + J,)
    masses: Tensor  # (I, J)
    # The next one, and the sums that it will be made of.
    next_homes: Tensor
    next_tickets: Tensor
    next_masses: Tensor
    loads: Tensor  # (I, J), the weight in each cell
    sums: Tensor  # (I + J, d), of weight × vector under each code
    codebook: Tensor  # (I + J, d), which gives its cells
    probes: Tensor  # (I + J + 1, d): Cov(h) times the codebook, and then the mean of h
    lengths: Tensor  # (I,) and
    overlaps: Tensor  # (I, J): see codebooks.measure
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
        self.in_features = in_features
        self.cells = cells
        self.row_samples = row_samples
        i, j = codebooks.count(cells)
        shapes = {
            **dict.fromkeys(("centres", "sums", "codebook"), (i + j, in_features)),
            **{"offsets": (i + j,), "masses": (i, j), "loads": (i, j)},
            **{"probes": (i + j + 1, in_features), "overlaps": (i, j), "lengths": (i,)},
            "recent": (_RECENT, in_features),
        }
        for name, shape in shapes.items():
            self.register_table(name, filled(shape, 0, torch.float32))
        self.register_table("next_masses", filled((i, j), 0, torch.float64))
        for name in ("homes", "next_homes"):  # row candidates are uniform until a sweep has ended
            spread = filled((num_classes,), np.arange(num_classes) % (i * j), torch.int32)
            self.register_table(name, spread)
            self.register_table(
                name.replace("homes", "tickets"), filled((num_classes,), 1, torch.int32)
            )

    def observe(self, batch: Batch, classes: Classes) -> None:
        super().observe(batch, classes)
        steps = self._steps_taken()
        assigning, period = self._schedule
        with without_autocast(batch.hidden):
            self._keep_recent(batch, steps)
            if steps % period < assigning:
                self._assign_cells(classes, steps)
            if steps % period == period - 1:
                self._switch(classes.temperature)

    def _snapshot(self, batch: Batch) -> Snapshot:
        super()._snapshot(batch)
        check_width(self, batch.hidden, self.in_features)
        return Snapshot(draw_rows=partial(draw_rows, self._index()), ids_needed=self._ids_due())

    def _empty_row_sample(self, batch: Batch, slots: int, r: int) -> RowCandidates:
        return RowCandidates.empty(batch, slots, r)

    def _index(self) -> Index:
        """It follows from the state, so it is not stored. The next one's lists are sorted a slice
        at a time before they are needed. After a load they are made at once, and are the same."""
        assigning, period = self._schedule
        due = (self._steps_taken() % period + 1 - assigning) / (period - assigning)
        if due > 0:
            self._sorted(self._next_lists, self.next_homes, self.next_tickets).advance(due)
        codes = (self.centres, self.offsets, self.masses)
        classes = (self.homes, self.tickets)
        return self._whole_index.get(
            lambda: self._sorted(self._lists, *classes).index(*codes), *codes, *classes
        )

    def _sorted(
        self, lists: Cached[InvertedLists], cells: Tensor, weights: Tensor
    ) -> InvertedLists:
        return lists.get(
            partial(InvertedLists, cells, weights, self.masses.numel()), cells, weights
        )

    def _start_process_state(self) -> None:
        super()._start_process_state()
        self._lists = Cached[InvertedLists]()
        self._next_lists = Cached[InvertedLists]()
        self._whole_index = Cached[Index]()

    def _resized_buffers(self, size: int) -> dict[str, Tensor]:
        """Until the next sweep, new classes are spread over the cells with a weight of 1."""
        buffers = {"counts": super()._resized_buffers(size)["counts"]}
        new = torch.arange(self.num_classes, max(size, self.num_classes), device=self._device)
        for name in ("homes", "next_homes", "tickets", "next_tickets"):
            fill = new % self.masses.numel() if "homes" in name else 1
            buffers[name] = resized(self._buffer(name), size, fill)
        return buffers

    def _on_replication(self) -> None:
        raise RuntimeError(
            "nn.DataParallel would throw away Indexed's index at every step: use DDP"
        )

    def extra_repr(self) -> str:
        given = {"cells": self.cells, "row_samples": self.row_samples}
        options = "".join(f", {name}={value}" for name, value in given.items() if value)
        return f"{self.num_classes}, {self.in_features}{options}"

    @property
    def _schedule(self) -> tuple[int, int]:
        """The steps that assign the classes, and those of a whole period, whose rest sorts them."""
        size = self.num_classes
        assigning = math.ceil(size / min(max(size / _SWEEP, _FEWEST), _MOST))
        return assigning, assigning + math.ceil(assigning / _SORTING)

    def _ids_due(self) -> range:
        """To be assigned in this step. Strided, so that they are a fair sample of the classes."""
        assigning, period = self._schedule
        phase = self._steps_taken() % period
        return range(phase, self.num_classes, assigning) if phase < assigning else range(0)

    def _row_samples(self, m: int) -> int:
        r = self.row_samples or max(1, min(m // 2, 64))
        if r >= m:
            raise ValueError(
                f"num_samples must be more than Indexed's {r} row_samples, so that the group's"
                f" sample keeps every class possible; got {m}"
            )
        return r

    def _keep_recent(self, batch: Batch, steps: int) -> None:
        """Keep about 16 rows a step, evenly spaced among those that are not padding."""
        count = min(len(batch.hidden), _RECENT // 4)
        turn, wait = divmod(steps, max(1, count // 16))
        if count and not wait:
            real = batch.valid.any(1).cumsum(0)
            places = torch.arange(count, device=self._device)
            chosen = torch.searchsorted(real, places * real[-1] // count + 1)
            rows = batch.hidden[chosen.clamp_(max=len(real) - 1)].float()
            places = (places + turn * count) % _RECENT
            finite = rows.square().sum(1, True).isfinite() & (real[-1] > 0)
            self.recent[places] = rows.where(finite, self.recent[places])

    def _assign_cells(self, classes: Classes, steps: int) -> None:
        due = self._ids_due()
        scorer = scorer_of(classes)
        ids = torch.arange(due.start, due.stop, due.step, device=self._device)
        rows = rows_in_scorer(classes, ids)
        vectors = scorer.unit(scorer.weight.index_select(0, rows).float()).nan_to_num_(0, 0, 0)
        counts = self.counts.index_select(0, ids)
        weights = counts.add_(1).pow_(0.75).mul_(16).clamp_(max=2**30).int()
        if steps % self._schedule[1] == 0:
            self._begin(vectors, weights.float(), steps)

        products = vectors @ self.probes.t()
        at_mean = products[:, -1]
        coarse, fine = codebooks.nearest(products[:, :-1], self.lengths, self.overlaps)
        cells = coarse * self.loads.shape[1] + fine
        weighted = vectors * weights[:, None]
        self.sums.index_add_(0, coarse, weighted).index_add_(0, len(self.loads) + fine, weighted)
        self.loads.view(-1).index_add_(0, cells, weights.float())
        self.next_homes.index_copy_(0, ids, cells.int())
        self.next_tickets.index_copy_(0, ids, weights)

        at_mean = at_mean if scorer.bias is None else at_mean + scorer.bias[rows]
        masses = scorer.capped(at_mean).double().clamp_(max=600).exp_()
        if scorer.excluded is not None:
            masses.masked_fill_(scorer.excludes(ids), 0)
        self.next_masses.view(-1).index_add_(0, cells, masses)

    def _begin(self, vectors: Tensor, weights: Tensor, steps: int) -> None:
        real = self.recent.any(1, True)
        mean = self.recent.sum(0) / real.sum().clamp(min=1)
        centred = (self.recent - mean) * real
        codebooks.restart_idle(self.codebook, self.loads, vectors, weights, centred, steps)
        probes, self.lengths, self.overlaps = codebooks.measure(
            self.codebook, len(self.masses), centred
        )
        self.probes = torch.cat([probes, mean[None]])
        for each in (self.loads, self.sums, self.next_masses):
            each.zero_()

    def _switch(self, temperature: float) -> None:
        codebooks.fit(self.codebook, self.sums, self.loads)
        self.centres = self.codebook / temperature
        self.offsets = -(self.centres @ self.probes[-1])  # at the mean, a cell has its mass
        self.masses = (self.next_masses / self.next_masses.amax()).float()
        self.homes, self.next_homes = self.next_homes, self.homes
        self.tickets, self.next_tickets = self.next_tickets, self.tickets
        self._lists = self._next_lists
        self._next_lists = Cached()
