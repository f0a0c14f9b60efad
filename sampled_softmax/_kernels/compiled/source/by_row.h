// The pass in which a task owns rows: their sums over the candidates, and those sums' gradients
// with respect to the hidden states.
#pragma once

#include "chunk.h"

// Of one row's softmax over the candidates that were swept.
struct RowStatistics {
  double log_sum = LOWEST;  // in float, it would round the top's probability to 1
  float entropy = 0;
  float top = LOWEST;  // the largest logit
  i64 top_slot = 0;    // the first that has it

  // Takes in the statistics of later candidates.
  void join(const RowStatistics& later) {
    const double shift = std::max(log_sum, later.log_sum);
    const double mine = log_sum - shift, its = later.log_sum - shift;
    const double a = exp_of_double(mine), b = exp_of_double(its);
    const double log_total = log_of_double(a + b);
    log_sum = shift + log_total;
    entropy = log_total + (a * (entropy - mine) + b * (later.entropy - its)) / (a + b);
    if (later.top > top) {
      top = later.top;
      top_slot = later.top_slot;
    }
  }
};

// What a sweep finds for each row. All but log_sum may be null.
struct Swept {
  float *log_sum, *gradient = nullptr;
  RowStatistics* statistics = nullptr;
};

// Raises each lane's top to the largest of a chunk's logits, which are (count, lanes).
inline void find_tops(const float* logits, const float* largest, i64 count, i64 lanes,
                      i64 first_slot, float* tops, i64* top_slots) {
  for (i64 j = 0; j < lanes; j += LANES) {
    if (!any(load(largest + j) > load(tops + j))) continue;
    for (i64 i = j; i < j + LANES; i++)
      for (i64 c = 0; c < count && largest[i] > tops[i]; c++)
        if (logits[c * lanes + i] == largest[i]) {
          tops[i] = largest[i];
          top_slots[i] = first_slot + c;
        }
  }
}

// One block against the chunks [first, end). The softmax is taken as the chunks come, against a
// shift that moves only when a logit passes it by much. `exponentials` starts at this block.
// watch(lane, lanes, slot, count, logits, largest) sees every panel's logits.
template <class Watch>
void sweep(const Plan& plan, const Block& block, i64 first, i64 end, Swept out, float* exponentials,
           Watch watch) {
  float* const gradient = out.gradient;
  const bool with_statistics = out.statistics;
  const Products products(plan.arithmetic);
  const Buffer by_feature(block.lanes * plan.padded), weighted(block.lanes * plan.padded);
  const Buffer unsaved(CHUNK * PANEL), spare(CHUNK * PANEL), rows(LANES * plan.stride);
  float shifts[BLOCK], tops[BLOCK];
  i64 top_slots[BLOCK];
  double totals[BLOCK], moments[BLOCK];  // Σ u and Σ u·log u, with u = exp(logit − shift)
  if (with_statistics) {
    std::fill_n(moments, block.lanes, 0);
    std::fill_n(tops, block.lanes, LOWEST);
    std::fill_n(top_slots, block.lanes, 0);
  }
  std::fill_n(shifts, block.lanes, LOWEST);
  std::fill_n(totals, block.lanes, 0);
  for (i64 lane = 0; plan.targets && lane < std::min(block.rows, 4096 / plan.width); lane++)
    plan.expect(plan.target[plan.row_in[block.lane + lane] *
                            plan.targets]);  // they are scored after the sweep
  const Hits hits(plan, block);
  pack_by_feature(plan, block, products, by_feature);

  Chunk chunk(plan, products);
  for (i64 index = first; index < end; index++) {
    Call::current->check_signals();
    const i64 slot = index * CHUNK, real = std::min(CHUNK, plan.slots - slot);
    chunk.gather(block.group, slot, slot + real);
    const Left vectors = gradient ? chunk.transposed() : Left{};
    each_panel(block.lanes, [&](i64 lane, i64 lanes) {
      float* u = exponentials ? exponentials + plan.saved_size(lane) + slot * lanes : unsaved;
      chunk.expect_next(block.group, lane / PANEL, ceil_div(block.lanes, PANEL));
      float largest[PANEL], *sums = weighted + lane * plan.padded;  // Σ u·w, (padded, lanes)
      chunk.logits(by_feature + lane * plan.padded, lanes, hits.at(lane, slot), u, largest);
      watch(lane, lanes, slot, real, u, largest);
      if (with_statistics) find_tops(u, largest, real, lanes, slot, tops + lane, top_slots + lane);
      for (i64 j = 0; j < lanes; j += LANES) {
        Vec shift = load(shifts + lane + j);
        if (index == first) {
          shift = load(largest + j);
        } else if (any(load(largest + j) > shift + 8)) {
          const Vec moved = larger(load(largest + j), shift), factor = exp(shift - moved);
          for (i64 k = 0; gradient && k < plan.padded; k++)
            store(sums + k * lanes + j, load(sums + k * lanes + j) * factor);
          for (i64 i = 0, at = lane + j; with_statistics && i < LANES; i++, at++)
            moments[at] = (moments[at] + totals[at] * (shift[i] - moved[i])) * factor[i];
          for (i64 i = 0; i < LANES; i++) totals[lane + j + i] *= factor[i];
          shift = moved;
        }
        Vec moment{};
        const Vec total =
            chunk.exponentiate(u, lanes, j, shift, with_statistics ? &moment : nullptr);
        for (i64 i = 0; with_statistics && i < LANES; i++) moments[lane + j + i] += moment[i];
        for (i64 i = 0; i < LANES; i++) totals[lane + j + i] += total[i];
        store(shifts + lane + j, shift);
        if (exponentials)
          store(exponentials + plan.saved_size(lane) + (plan.saved_slots + index) * lanes + j,
                shift);
      }
      if (gradient)
        products.multiply(vectors, products.right(u, chunk.count, lanes, spare),
                          round_up(plan.width, plan.multiple), lanes, chunk.count, sums, lanes,
                          index > first);
    });
  }

  each_panel(block.lanes, [&](i64 lane, i64 lanes) {
    for (i64 i = 0; i < lanes && lane + i < block.rows; i++) {
      if (gradient && i % LANES == 0)
        transpose(weighted + lane * plan.padded + i, lanes, plan.padded, LANES, rows, plan.stride);
      const i64 row = plan.row_in[block.lane + lane + i];
      const float total = totals[lane + i];
      out.log_sum[row] = total == 0 ? LOWEST : shifts[lane + i] + std::log(total);
      if (const i64 at = lane + i; with_statistics && total != 0) {
        const double log_total = log_of_double(totals[at]);
        const float entropy = log_total - moments[at] / totals[at];
        out.statistics[row] = {shifts[at] + log_total, entropy, tops[at], top_slots[at]};
      }
      if (gradient)
        blend(gradient + row * plan.width, 0, rows + i % LANES * plan.stride,
              total == 0 ? 0 : plan.scale / total, plan.width);
    }
  });
}

// Into how many parts the candidates are cut, so that a few blocks still occupy every thread.
inline i64 count_parts(const Plan& plan, i64 blocks) {
  return std::max<i64>(1, std::min(threads() / std::max<i64>(blocks, 1), plan.chunks / 2));
}

// Sweeps the blocks [begin, end), and then calls finish(block, its exponentials) for each, or for
// its panels. `exponentials` starts at the first. watcher(block, part) makes the watch of one
// sweep.
template <class Watcher, class Finish>
void by_row(const Plan& plan, i64 begin, i64 end, Swept out, float* exponentials, Watcher watcher,
            Finish finish) {
  if (begin == end) return;
  float *const log_sum = out.log_sum, *const gradient = out.gradient;
  const i64 parts = count_parts(plan, end - begin), area = gradient ? plan.rows * plan.width : 0;
  const Buffer later_sums((parts - 1) * plan.rows), later_gradients((parts - 1) * area);
  std::vector<RowStatistics> later_statistics(out.statistics ? (parts - 1) * plan.rows : 0);
  auto later = [&](i64 part) {
    return Swept{later_sums + (part - 1) * plan.rows,
                 gradient ? later_gradients + (part - 1) * area : nullptr,
                 out.statistics ? &later_statistics[(part - 1) * plan.rows] : nullptr};
  };
  // Thinning needs the exponentials only until a block is finished, so a task can hold its own.
  const bool held_by_task = plan.gradient_samples && parts == 1;
  const Buffer shared(plan.gradient_samples && parts > 1 ? plan.saved_size(plan.row_in.size()) : 0);
  if (plan.gradient_samples) exponentials = shared;
  auto saved_for = [&](const Block& block) {
    return exponentials ? exponentials + plan.saved_size(block.lane - plan.blocks[begin].lane)
                        : nullptr;
  };
  parallel((end - begin) * parts, [&](i64 task) {
    const Block& block = plan.blocks[begin + task / parts];
    const i64 part = task % parts, next = std::min(block.group + 1, plan.groups - 1);
    for (i64 slot = 0; plan.slots * plan.width <= 4096 && slot < plan.slots; slot++)
      plan.expect(
          plan.id(next, slot));  // a small sample has no earlier chunk to hide its reads behind
    const Buffer held(held_by_task ? plan.saved_size(block.lanes) : 0);
    float* saved = held_by_task ? held : saved_for(block);
    sweep(plan, block, plan.chunks * part / parts, plan.chunks * (part + 1) / parts,
          part ? later(part) : out, saved, watcher(block, part));
    if (parts == 1) finish(block, saved);
  });
  if (parts == 1) return;
  std::vector<Block> panels;
  for (const Block* block = &plan.blocks[begin]; block < plan.blocks.data() + end; block++)
    each_panel(block->lanes, [&](i64 lane, i64 lanes) {
      panels.push_back(
          {block->group, block->lane + lane, lanes, std::min(lanes, block->rows - lane)});
    });
  parallel(panels.size(), [&](i64 index) {
    const Block& block = panels[index];
    for (i64 lane = 0; lane < block.rows; lane++)
      for (i64 part = 1, row = plan.row_in[block.lane + lane]; part < parts; part++) {
        const Swept other = later(part);
        const float top = std::max(log_sum[row], other.log_sum[row]);
        const float a = std::exp(log_sum[row] - top), b = std::exp(other.log_sum[row] - top);
        log_sum[row] = top + std::log(a + b);
        if (gradient)
          blend(gradient + row * plan.width, a / (a + b), other.gradient + row * plan.width,
                b / (a + b), plan.width);
        if (out.statistics) out.statistics[row].join(other.statistics[row]);
      }
    finish(block, saved_for(block));
  });
}

inline auto unwatched(const Block&, i64) {
  return [](auto...) {};
}
