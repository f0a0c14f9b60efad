// Sums of weighted rows that lie anywhere.
#pragma once

#include <vector>

#include "simd.h"

// All rows are listed first, so that each is fetched ahead.
class WeightedRows {
  std::vector<const float*> rows;
  std::vector<float> weights;
  const i64 n;
  i64 listed = 0, summed = 0;

 public:
  WeightedRows(i64 most, i64 n) : n(n) {
    rows.resize(most);
    weights.resize(most);
  }
  void list(const float* row, float weight) {
    rows[listed] = row;
    weights[listed++] = weight;
  }
  i64 size() const { return listed; }
  void clear() { listed = summed = 0; }

  // to (+)= the sum of the rows from where the last sum ended up to `end`.
  void sum(float* to, bool add, i64 end) {
    i64 i = 0;
    for (; i + 8 * LANES <= n; i += 8 * LANES) columns<8>(to, add, end, i);
    for (; i + 4 * LANES <= n; i += 4 * LANES) columns<4>(to, add, end, i);
    for (; i + LANES <= n; i += LANES) columns<1>(to, add, end, i);
    for (; i < n; i++) {
      float total = add ? to[i] : 0;
      for (i64 j = summed; j < end; j++) total += weights[j] * rows[j][i];
      to[i] = total;
    }
    summed = end;
  }

 private:
  template <int VECTORS>
  void columns(float* to, bool add, i64 end, i64 first) const {
    Vec totals[VECTORS] = {};
    for (i64 j = summed; j < end; j++) {
      prefetch<3>(rows[std::min(j + 8, listed - 1)] + first, VECTORS * LANES);
      for (int v = 0; v < VECTORS; v++) totals[v] += weights[j] * load(rows[j] + first + v * LANES);
    }
    for (int v = 0; v < VECTORS; v++)
      store(to + first + v * LANES, add ? load(to + first + v * LANES) + totals[v] : totals[v]);
  }
};
