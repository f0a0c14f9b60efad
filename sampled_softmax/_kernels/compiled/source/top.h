// Each row's k largest logits, picked up while the sweep sums the softmax.
#pragma once

#include "by_row.h"

struct Entry {
  float logit = -INFINITY;
  i64 id = INT64_MAX;                         // until a class takes the place
  bool operator<(const Entry& other) const {  // better; among equals, the lower id
    return logit > other.logit || (logit == other.logit && id < other.id);
  }
};

inline void top(const Problem& problem, i64 k, float* logits, i64* ids, float* log_z) {
  const Plan p(problem);
  require(k > 0 && k <= p.slots && p.every_row, "ValueError: k must be in [1, V]");
  const i64 parts = count_parts(p, p.blocks.size());
  std::vector<Entry> heaps(p.rows * parts * k);  // each has its worst entry first

  auto watcher = [&](const Block& block, i64 part) {
    // What a lane's logit must beat. Nothing is at most NaN, so all enter until a heap is full.
    std::vector<float> floors(block.lanes, INFINITY);
    std::fill_n(floors.begin(), block.rows, NAN);
    return [&, part, floors](i64 lane, i64 lanes, i64 slot, i64 count, const float* s,
                             const float* largest) mutable {
      for (i64 j = 0; j < lanes; j += LANES) {
        if (!any(~(load(largest + j) <= load(&floors[lane + j])))) continue;
        for (i64 i = j; i < j + LANES && lane + i < block.rows; i++) {
          float& floor = floors[lane + i];
          if (largest[i] <= floor) continue;
          Entry* heap = &heaps[(p.row_in[block.lane + lane + i] * parts + part) * k];
          for (i64 c = 0; c < count; c++) {
            const float logit = s[c * lanes + i];
            if (logit <= floor) continue;
            std::pop_heap(heap, heap + k);
            heap[k - 1] = {std::isnan(logit) ? INFINITY : logit, p.id(0, slot + c)};
            std::push_heap(heap, heap + k);
            if (heap->id != INT64_MAX) floor = heap->logit;
          }
        }
      }
    };
  };
  by_row(p, 0, p.blocks.size(), log_z, nullptr, nullptr, watcher, [&](const Block& block) {
    for (i64 lane = 0; lane < block.rows; lane++) {
      const i64 row = p.row_in[block.lane + lane];
      Entry* all = &heaps[row * parts * k];
      std::sort(all, all + parts * k);
      for (i64 i = 0; i < k; i++) logits[row * k + i] = all[i].logit, ids[row * k + i] = all[i].id;
    }
  });
}
