// Finding many values in a sorted list.
#pragma once

#include <functional>
#include <vector>

#include "simd.h"

// For each point, the first place whose value is not `before` it, or else the last place. The
// searches go in step, so that their cache misses overlap.
template <class Value, class Before = std::less_equal<>>
void search(const Value* __restrict sorted, i64 size, const Value* __restrict points, i64 count,
            i64* __restrict places, Before before = {}) {
  for (i64 first = 0; first < count; first += 64) {
    const i64 end = std::min(count, first + 64);
    std::fill(places + first, places + end, 0);
    for (i64 n = size; n > 1; n -= n / 2)
      for (i64 i = first, half = n / 2; i < end; i++)
        places[i] += half & -i64(before(sorted[places[i] + half - 1], points[i]));
  }
}

// Where each id below `size` first stands in a sorted list, with no search. Each id has a bit, and
// the set bits before it number it.
class SlotMap {
  struct Word {
    uint64_t bits = 0;
    i64 before = 0;
  };
  std::vector<Word> words;
  std::vector<i64> firsts{-1};

 public:
  SlotMap(const i64* sorted, i64 count, i64 size) : words(size / 64 + 1) {
    for (i64 slot = 0; slot < count; slot++) {
      if (slot && sorted[slot] == sorted[slot - 1]) continue;
      Word& word = words[sorted[slot] >> 6];
      if (!word.bits) word.before = firsts.size();
      word.bits |= uint64_t{1} << (sorted[slot] & 63);
      firsts.push_back(slot);
    }
  }

  // −1 if it is not there.
  i64 operator[](i64 id) const {
    const Word word = words[id >> 6];
    const uint64_t up_to_it = word.bits << (63 - (id & 63));
    return firsts[(word.before + __builtin_popcountll(up_to_it) - 1) & -i64(up_to_it >> 63)];
  }
};
