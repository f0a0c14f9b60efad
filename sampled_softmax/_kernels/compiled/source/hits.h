// The slots that a block's rows leave out of their sums: their hits, and whatever else is left out.
#pragma once

#include <numeric>

#include "problem.h"

// They are sorted by panel and chunk, so a long list costs a chunk only its own entries.
class Hits {
 public:
  struct Entry {
    uint8_t slot, lane;  // from the first of its chunk, and of its panel
  };

  Hits(const Plan& plan, const Block& block) : chunks(plan.chunks) {
    if (!plan.hits && !plan.exclude) return;
    const i64 each = plan.targets + plan.exclude_in_row;
    std::vector<i64> sought(PANEL * each), slots(sought.size());
    std::vector<Entry> found(sought.size());
    starts.resize(ceil_div(block.lanes, PANEL) * chunks + 2);
    each_panel(block.rows, [&](i64 first, i64 lanes) {
      i64 count = 0;
      for (i64 lane = 0; lane < lanes; lane++)
        for (auto [lists, size] :
             {std::pair{plan.hits, plan.targets}, {plan.exclude, plan.exclude_in_row}})
          for (i64 i = 0, row = plan.row_in[block.lane + first + lane]; lists && i < size; i++) {
            sought[count] = lists[row * size + i];
            found[count].lane = lane;
            count += in_range(sought[count], plan.classes);
          }
      look_up(plan, block.group, sought.data(), count, slots.data());
      i64 kept = 0;
      for (i64 i = 0; i < count; i++) {
        found[kept] = {uint8_t(slots[i] % CHUNK), found[i].lane};
        sought[kept] = slots[i] / CHUNK;
        kept += slots[i] >= 0;
      }
      // A counting sort, in which each chunk's start moves up to the next one's.
      i64* start = &starts[first / PANEL * chunks + 1];
      std::fill_n(start, chunks + 1, 0);
      start[0] = entries.size();
      for (i64 i = 0; i < kept; i++) start[sought[i] + 1]++;
      std::partial_sum(start, start + chunks + 1, start);
      entries.resize(entries.size() + kept);
      for (i64 i = 0; i < kept; i++) entries[start[sought[i]]++] = found[i];
    });
    std::fill(starts.begin() + ceil_div(block.rows, PANEL) * chunks, starts.end(), entries.size());
  }

  // Those of this lane's panel, in this slot's chunk.
  std::pair<const Entry*, const Entry*> at(i64 lane, i64 slot) const {
    if (entries.empty()) return {};
    const i64* start = &starts[lane / PANEL * chunks + slot / CHUNK];
    return {entries.data() + start[0], entries.data() + start[1]};
  }

 private:
  i64 chunks;
  std::vector<i64> starts;
  std::vector<Entry> entries;

  // Each id's first slot, or −1.
  static void look_up(const Plan& plan, i64 group, const i64* ids, i64 count, i64* slots) {
    if (!plan.ids) {
      std::copy_n(ids, count, slots);
    } else if (!plan.slot_maps.empty()) {
      for (i64 i = 0; i < count; i++) slots[i] = plan.slot_maps[group][ids[i]];
    } else {
      search(plan.ids + group * plan.slots, plan.slots, ids, count, slots, std::less{});
      for (i64 i = 0; i < count; i++) slots[i] = plan.id(group, slots[i]) == ids[i] ? slots[i] : -1;
    }
  }
};
