// Many binary searches in step, so that their cache misses overlap.
#pragma once

#include <functional>

#include "simd.h"

// For each point, the first place whose value is not `before` it, or else the last place.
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
