// Assigns vectors to the cells of their nearest codes. See plain/index.py for the meaning.
#pragma once

#include "product.h"
#include "runtime.h"

// Where a − b is first at its largest, or 0 if it is all NaN.
inline i64 best_of(const float* a, const float* b, i64 n) {
  Vec top = splat(-INFINITY), starts{};
  i64 i = 0;
  for (; i + LANES <= n; i += LANES) {
    const Vec value = load(a + i) - load(b + i);
    starts = value > top ? splat(i) : starts, top = larger(value, top);
  }
  Vec places;
  for (int lane = 0; lane < LANES; lane++) places[lane] = lane;
  float most = highest(top);
  i64 best = -highest(top == most ? -(starts + places) : splat(-n));
  for (; i < n; i++)
    if (a[i] - b[i] > most) most = a[i] - b[i], best = i;
  return std::min(best, n - 1);
}

inline void assign_cells(const AssignCells& f) {
  require(std::min({f.width, f.coarse, f.fine}) > 0 && f.codes == f.coarse + f.fine &&
              f.codes_and_mean == f.codes + 1,
          "ValueError: the sizes of the codes do not fit");
  const Panels probes(f.probes, f.coarse + f.fine + 1, f.width);
  in_pieces(f.count, 24, [&](i64 first, i64 end) {
    const Products products(FLOAT32);
    const Buffer scores((end - first) * probes.columns);
    float* s = scores;
    probes.multiply(products, {f.vectors + first * f.width, f.width, 1}, end - first, s);
    for (i64 n = first; n < end; n++, s += probes.columns) {
      const i64 i = best_of(s, f.lengths, f.coarse);
      f.cells[n] = i * f.fine + best_of(s + f.coarse, f.overlaps + i * f.fine, f.fine);
      f.mean_products[n] = s[f.coarse + f.fine];
    }
  });
  for (i64 n = 0; n < f.count; n++) {
    f.loads[f.cells[n]] += f.weights[n];
    for (i64 code : {f.cells[n] / f.fine, f.coarse + f.cells[n] % f.fine})
      blend(f.sums + code * f.width, 1, f.vectors + n * f.width, f.weights[n], f.width);
  }
}
