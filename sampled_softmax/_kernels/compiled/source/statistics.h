// The terms, and from the same sweep each row's entropy and its likeliest class.
#pragma once

#include "row_terms.h"

inline void statistics(const Statistics& out) {
  Plan p(out);
  require(p.every_row && p.slots == p.classes && p.groups == 1 && !p.row_samples,
          "ValueError: statistics are of every row, over every class");
  const i64 parts = count_parts(p, p.blocks.size()), size = p.row_in.size();
  std::vector<float> tops(parts * size, LOWEST);  // by part and lane
  std::vector<i64> top_slots(parts * size);
  if (out.points) std::fill_n(out.points, p.rows * p.gradient_samples, 0);

  auto watcher = [&](const Block& block, i64 part) {
    const i64 first = part * size + block.lane;
    return
        [&, first](i64 lane, i64 lanes, i64 slot, i64 count, const float* s, const float* largest) {
          float* top = &tops[first + lane];
          for (i64 j = 0; j < lanes; j += LANES) {
            if (!any(load(largest + j) > load(top + j))) continue;
            for (i64 i = j; i < j + LANES; i++)
              for (i64 c = 0; c < count && largest[i] > top[i]; c++)
                if (s[c * lanes + i] == largest[i])
                  top[i] = largest[i], top_slots[first + lane + i] = slot + c;
          }
        };
  };
  write_terms(p, out, out.entropy, out.points, watcher);

  for (i64 lane = 0; lane < size; lane++) {
    i64 best = lane;
    for (i64 at = lane + size; at < parts * size; at += size)
      if (tops[at] > tops[best]) best = at;
    if (const i64 row = p.row_in[lane]; row >= 0)
      out.top_logits[row] = tops[best], out.top_ids[row] = p.id(0, top_slots[best]);
  }
}
