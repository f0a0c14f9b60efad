// Each row's k largest logits, or its target's rank, picked up while the sweep sums the softmax.
#pragma once

#include "by_row.h"

struct Filtering : Filter {
  // Writes which of `count` classes from `first` on are offered, and returns how many.
  i64 choose(i64 first, i64 count, i64* chosen) const {
    i64 found = 0;
    for (i64 c = 0; c < count; c++) {
      chosen[found] = c;
      found += !offered || offered[first + c];
    }
    return found;
  }
  const i64* begin(i64 row) const { return withheld + row * withheld_in_row; }
  const i64* end(i64 row) const { return begin(row + 1); }
};

struct Entry {
  float logit = -INFINITY;
  i64 id = INT64_MAX;                         // until a class takes the place
  bool operator<(const Entry& other) const {  // better; among equals, the lower id
    return logit > other.logit || (logit == other.logit && id < other.id);
  }
};

inline void top(const Top& out) {
  const Plan plan(out);
  const Filtering filter{out};
  const i64 k = out.k;
  require(k > 0 && k <= plan.slots && plan.every_row && !plan.ids,
          "ValueError: k must be in [1, V]");
  const i64 parts = count_parts(plan, plan.blocks.size());
  // A row's entries pile up to `room`, and are then cut back to the best k. For a large k that is
  // several times as fast as a heap.
  const i64 room = k + k / 2 + 1;
  std::vector<Entry> entries(plan.rows * parts * room);
  std::vector<i64> counts(plan.rows * parts);

  auto watcher = [&](const Block& block, i64 part) {
    // What a lane's logit must beat. Nothing is at most NaN, so all enter until the first cut.
    std::vector<float> floors(block.lanes, INFINITY);
    std::fill_n(floors.begin(), block.rows, NAN);
    return [&, part, floors](i64 lane, i64 lanes, i64 slot, i64 count, const float* s,
                             const float* largest) mutable {
      i64 chosen[CHUNK], found = -1;
      for (i64 j = 0; j < lanes; j += LANES) {
        Vec best = load(largest + j);
        if (!any(~(best <= load(&floors[lane + j])))) continue;
        if (found < 0) found = filter.choose(slot, count, chosen);
        if (found < count) best = splat(LOWEST);
        for (i64 c = 0; found < count && c < found; c++)
          best = larger(load(s + chosen[c] * lanes + j), best);
        for (i64 i = j; found && i < j + LANES && lane + i < block.rows; i++) {
          float& floor = floors[lane + i];
          if (best[i - j] <= floor) continue;
          const i64 row = plan.row_in[block.lane + lane + i];
          Entry* pile = &entries[(row * parts + part) * room];
          i64& piled = counts[row * parts + part];
          for (i64 c = 0; c < found; c++) {
            const float logit = s[chosen[c] * lanes + i];
            if (logit <= floor) continue;
            const i64 id = slot + chosen[c];
            if (std::binary_search(filter.begin(row), filter.end(row), id)) continue;
            pile[piled++] = {std::isnan(logit) ? INFINITY : logit, id};
            if (piled < room) continue;
            std::nth_element(pile, pile + k - 1, pile + room);
            floor = pile[k - 1].logit;
            piled = k;
          }
        }
      }
    };
  };
  by_row(plan, 0, plan.blocks.size(), {out.log_z}, nullptr, watcher, [&](const Block& block, auto) {
    for (i64 lane = 0; lane < block.rows; lane++) {
      const i64 row = plan.row_in[block.lane + lane];
      Entry* all = &entries[row * parts * room];  // those that were cut off are worse than k others
      std::nth_element(all, all + k - 1, all + parts * room);
      std::sort(all, all + k);
      for (i64 i = 0; i < k; i++) {
        out.top_logits[row * k + i] = all[i].logit;
        out.top_ids[row * k + i] = all[i].id == INT64_MAX ? -1 : all[i].id;
      }
    }
  });
}

// The targets' logits, by lane. They are rounded as the sweep rounds them, so that ties are ties.
inline void swept_targets(const Plan& plan, const Block& block, float* out) {
  const Products products(plan.arithmetic);
  const Buffer logits(CHUNK * PANEL), by_feature(block.lanes * plan.padded);
  float largest[PANEL];
  pack_by_feature(plan, block, products, by_feature);
  Chunk chunk(plan, products);
  each_panel(block.lanes, [&](i64 lane, i64 lanes) {
    const i64* rows = &plan.row_in[block.lane + lane];
    chunk.gather(lanes, [&](i64 i) { return plan.target[std::max<i64>(rows[i], 0)]; });
    chunk.logits(by_feature + lane * plan.padded, lanes, {}, logits, largest);
    for (i64 i = 0; i < lanes; i++) out[lane + i] = logits[i * lanes + i];
  });
}

// How many offered classes do not score below the target. A row's `withheld` holds its target.
inline void rank(const Rank& out) {
  const Plan plan(out);
  const Filtering filter{out};
  require(plan.targets == 1 && !plan.ids, "ValueError: a rank is of one target among all");
  const i64 parts = count_parts(plan, plan.blocks.size()), size = plan.row_in.size();
  std::vector<float> target_logits(size), log_z(plan.rows);
  std::vector<i64> ahead(parts * size);
  parallel(plan.blocks.size(), [&](i64 b) {
    swept_targets(plan, plan.blocks[b], &target_logits[plan.blocks[b].lane]);
  });

  auto watcher = [&](const Block& block, i64 part) {
    std::vector<const i64*> next(block.rows);  // how far each row's `withheld` has been read
    for (i64 i = 0; i < block.rows; i++) next[i] = filter.begin(plan.row_in[block.lane + i]);
    return [&, part, next](i64 lane, i64 lanes, i64 slot, i64 count, const float* s,
                           const float*) mutable {
      const float* target_logit = &target_logits[block.lane + lane];
      i64 chosen[CHUNK], *counts = &ahead[part * size + block.lane + lane];
      const i64 found = filter.choose(slot, count, chosen);
      for (i64 j = 0; j < lanes; j += LANES) {
        Mask below{};  // −1 for each
        for (i64 c = 0; c < found; c++)
          below += load(s + chosen[c] * lanes + j) < load(target_logit + j);
        for (i64 i = 0; i < LANES; i++) counts[j + i] += found + below[i];
      }
      for (i64 i = 0; i < lanes && lane + i < block.rows; i++) {
        const i64 *&at = next[lane + i], *end = filter.end(plan.row_in[block.lane + lane + i]);
        for (i64 last = -1; at < end && *at < slot + count; last = *at++)
          if (*at >= slot && *at != last && (!filter.offered || filter.offered[*at]))
            counts[i] -= !(s[(*at - slot) * lanes + i] < target_logit[i]);
      }
    };
  };
  std::fill_n(out.ranks, plan.rows, 0);
  by_row(plan, 0, plan.blocks.size(), {log_z.data()}, nullptr, watcher,
         [&](const Block& block, auto) {
           for (i64 lane = block.lane; lane < block.lane + block.rows; lane++)
             for (i64 part = 0; part < parts; part++)
               out.ranks[plan.row_in[lane]] += ahead[part * size + lane];
         });
}
