// The pass in which a task owns rows: their sums over the candidates, and those sums' gradients
// with respect to the hidden states.
#pragma once

#include "chunk.h"

// What a sweep finds for each row. All but log_sum may be null.
struct Swept {
  float *log_sum, *gradient = nullptr, *entropy = nullptr;
};

// One block against the chunks [first, end). The softmax is taken as the chunks come, against a
// shift that moves only when a logit passes it by much. `exponentials` starts at this block.
// watch(lane, lanes, slot, count, logits, largest) sees every panel's logits.
template <class Watch>
void sweep(const Plan& p, const Block& block, i64 first, i64 end, Swept out, float* exponentials,
           Watch watch) {
  float *const gradient = out.gradient, *const entropy = out.entropy;
  const Products products(p.arithmetic);
  const Buffer by_feature(block.lanes * p.padded), weighted(block.lanes * p.padded);
  const Buffer unsaved(CHUNK * PANEL), spare(CHUNK * PANEL), rows(LANES * p.stride);
  float shifts[BLOCK];
  double totals[BLOCK], moments[BLOCK];  // Σ u and Σ u·log u, with u = exp(logit − shift)
  std::fill_n(moments, entropy ? block.lanes : 0, 0);
  std::fill_n(shifts, block.lanes, LOWEST), std::fill_n(totals, block.lanes, 0);
  for (i64 lane = 0; p.targets && lane < std::min(block.rows, 4096 / p.width); lane++)
    p.expect(p.target[p.row_in[block.lane + lane] * p.targets]);  // they are scored after the sweep
  const Hits hits(p, block);
  pack_by_feature(p, block, products, by_feature);

  Chunk chunk(p, products);
  for (i64 index = first; index < end; index++) {
    Call::current->check_signals();
    const i64 slot = index * CHUNK, real = std::min(CHUNK, p.slots - slot);
    chunk.gather(block.group, slot, slot + real);
    const Left vectors = gradient ? chunk.transposed() : Left{};
    each_panel(block.lanes, [&](i64 lane, i64 lanes) {
      float* u = exponentials ? exponentials + p.saved_size(lane) + slot * lanes : unsaved;
      chunk.expect_next(block.group, lane / PANEL, ceil_div(block.lanes, PANEL));
      float largest[PANEL], *sums = weighted + lane * p.padded;  // Σ u·w, (padded, lanes)
      chunk.logits(by_feature + lane * p.padded, &p.row_in[block.lane + lane], lanes,
                   hits.at(lane, slot), u, largest);
      watch(lane, lanes, slot, real, u, largest);
      for (i64 j = 0; j < lanes; j += LANES) {
        Vec shift = load(shifts + lane + j);
        if (index == first) {
          shift = load(largest + j);
        } else if (any(load(largest + j) > shift + 8)) {
          const Vec moved = larger(load(largest + j), shift), factor = exp(shift - moved);
          for (i64 k = 0; gradient && k < p.padded; k++)
            store(sums + k * lanes + j, load(sums + k * lanes + j) * factor);
          for (i64 i = 0, at = lane + j; entropy && i < LANES; i++, at++)
            moments[at] = (moments[at] + totals[at] * (shift[i] - moved[i])) * factor[i];
          for (i64 i = 0; i < LANES; i++) totals[lane + j + i] *= factor[i];
          shift = moved;
        }
        Vec moment{};
        const Vec total = chunk.exponentiate(u, lanes, j, shift, entropy ? &moment : nullptr);
        for (i64 i = 0; entropy && i < LANES; i++) moments[lane + j + i] += moment[i];
        for (i64 i = 0; i < LANES; i++) totals[lane + j + i] += total[i];
        store(shifts + lane + j, shift);
        if (exponentials)
          store(exponentials + p.saved_size(lane) + (p.saved_slots + index) * lanes + j, shift);
      }
      if (gradient)
        products.multiply(vectors, products.right(u, chunk.count, lanes, spare),
                          round_up(p.width, p.multiple), lanes, chunk.count, sums, lanes,
                          index > first);
    });
  }

  each_panel(block.lanes, [&](i64 lane, i64 lanes) {
    for (i64 i = 0; i < lanes && lane + i < block.rows; i++) {
      if (gradient && i % LANES == 0)
        transpose(weighted + lane * p.padded + i, lanes, p.padded, LANES, rows, p.stride);
      const i64 row = p.row_in[block.lane + lane + i];
      const float total = totals[lane + i];
      out.log_sum[row] = total == 0 ? LOWEST : shifts[lane + i] + std::log(total);
      if (entropy) entropy[row] = total == 0 ? 0 : std::log(total) - moments[lane + i] / total;
      if (gradient)
        blend(gradient + row * p.width, 0, rows + i % LANES * p.stride,
              total == 0 ? 0 : p.scale / total, p.width);
    }
  });
}

// Into how many parts the candidates are cut, so that a few blocks still occupy every thread.
inline i64 count_parts(const Plan& p, i64 blocks) {
  return std::max<i64>(1, std::min(threads() / std::max<i64>(blocks, 1), p.chunks / 2));
}

// Sweeps the blocks [begin, end), and then calls finish(block, its exponentials) for each, or for
// its panels. `exponentials` starts at the first. watcher(block, part) makes the watch of one
// sweep.
template <class Watcher, class Finish>
void by_row(const Plan& p, i64 begin, i64 end, Swept out, float* exponentials, Watcher watcher,
            Finish finish) {
  if (begin == end) return;
  float *const log_sum = out.log_sum, *const gradient = out.gradient, *const entropy = out.entropy;
  const i64 parts = count_parts(p, end - begin), area = gradient ? p.rows * p.width : 0;
  const Buffer later_sums((parts - 1) * p.rows), later_gradients((parts - 1) * area);
  const Buffer later_entropies(entropy ? (parts - 1) * p.rows : 0);
  auto later = [&](i64 part) {
    return Swept{later_sums + (part - 1) * p.rows,
                 gradient ? later_gradients + (part - 1) * area : nullptr,
                 entropy ? later_entropies + (part - 1) * p.rows : nullptr};
  };
  // Thinning needs the exponentials only until a block is finished, so a task can hold its own.
  const bool held_by_task = p.gradient_samples && parts == 1;
  const Buffer shared(p.gradient_samples && parts > 1 ? p.saved_size(p.row_in.size()) : 0);
  if (p.gradient_samples) exponentials = shared;
  auto saved_for = [&](const Block& block) {
    return exponentials ? exponentials + p.saved_size(block.lane - p.blocks[begin].lane) : nullptr;
  };
  parallel((end - begin) * parts, [&](i64 task) {
    const Block& block = p.blocks[begin + task / parts];
    const i64 part = task % parts, next = std::min(block.group + 1, p.groups - 1);
    for (i64 slot = 0; p.slots * p.width <= 4096 && slot < p.slots; slot++)
      p.expect(p.id(next, slot));  // a small sample has no earlier chunk to hide its reads behind
    const Buffer held(held_by_task ? p.saved_size(block.lanes) : 0);
    float* saved = held_by_task ? held : saved_for(block);
    sweep(p, block, p.chunks * part / parts, p.chunks * (part + 1) / parts,
          part ? later(part) : out, saved, watcher(block, part));
    if (parts == 1) finish(block, saved);
  });
  if (parts == 1) return;
  std::vector<Block> panels;
  for (const Block* block = &p.blocks[begin]; block < p.blocks.data() + end; block++)
    each_panel(block->lanes, [&](i64 lane, i64 lanes) {
      panels.push_back(
          {block->group, block->lane + lane, lanes, std::min(lanes, block->rows - lane)});
    });
  parallel(panels.size(), [&](i64 index) {
    const Block& block = panels[index];
    for (i64 lane = 0; lane < block.rows; lane++)
      for (i64 part = 1, row = p.row_in[block.lane + lane]; part < parts; part++) {
        const Swept other = later(part);
        const float top = std::max(log_sum[row], other.log_sum[row]);
        const float mine = log_sum[row] - top, its = other.log_sum[row] - top;
        const float a = std::exp(mine), b = std::exp(its);
        log_sum[row] = top + std::log(a + b);
        if (gradient)
          blend(gradient + row * p.width, a / (a + b), other.gradient + row * p.width, b / (a + b),
                p.width);
        if (entropy)
          entropy[row] = std::log(a + b) +
                         (a * (entropy[row] - mine) + b * (other.entropy[row] - its)) / (a + b);
      }
    finish(block, saved_for(block));
  });
}

inline auto unwatched(const Block&, i64) {
  return [](auto...) {};
}
