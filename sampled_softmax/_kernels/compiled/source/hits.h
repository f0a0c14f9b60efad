// The slots that a block's rows leave out of their sums: their hits, and whatever else is left out.
#pragma once

#include <numeric>

#include "problem.h"

// They are sorted by panel and chunk, so a long list costs a chunk only its own entries.
class Hits {
 public:
  struct Entry {
    i64 slot, lane;  // the lane counts from its panel's first
  };

  Hits(const Plan& p, const Block& block) : chunks(p.chunks) {
    std::vector<Entry> found;
    for (auto [lists, size] : {std::pair{p.hits, p.targets}, {p.left_out, p.left_out_in_row}})
      if (lists) find(p, block, lists, size, found);
    if (found.empty()) return;
    starts.resize(ceil_div(block.lanes, PANEL) * chunks + 2), entries.resize(found.size());
    for (const Entry& each : found) starts[place(each.lane, each.slot) + 2]++;
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (const Entry& each : found)
      entries[starts[place(each.lane, each.slot) + 1]++] = {each.slot, each.lane % PANEL};
  }

  // Those of this lane's panel, in this slot's chunk.
  std::pair<const Entry*, const Entry*> at(i64 lane, i64 slot) const {
    if (entries.empty()) return {};
    const i64* start = &starts[place(lane, slot)];
    return {entries.data() + start[0], entries.data() + start[1]};
  }

 private:
  i64 chunks;
  std::vector<i64> starts;
  std::vector<Entry> entries;

  i64 place(i64 lane, i64 slot) const { return lane / PANEL * chunks + slot / CHUNK; }

  static void find(const Plan& p, const Block& block, const i64* lists, i64 size,
                   std::vector<Entry>& found) {
    std::vector<i64> sought(block.rows * size + 1), lanes(sought.size()), slots(sought.size());
    i64 count = 0;
    for (i64 lane = 0; lane < block.rows; lane++) {
      const i64* ids = lists + p.row_in[block.lane + lane] * size;
      for (i64 i = 0; i < size; i++)
        sought[count] = ids[i], lanes[count] = lane, count += p.may_have(ids[i]);
    }
    if (p.ids)
      search(p.ids + block.group * p.slots, p.slots, sought.data(), count, slots.data(),
             std::less{});
    for (i64 i = 0; i < count; i++)
      if (const i64 slot = p.ids ? slots[i] : sought[i]; p.id(block.group, slot) == sought[i])
        found.push_back({slot, lanes[i]});
  }
};
