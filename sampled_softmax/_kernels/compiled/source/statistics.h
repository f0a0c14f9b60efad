// The terms, and from the same sweep each row's entropy and its likeliest class.
#pragma once

#include "row_terms.h"

// The first class whose logit is NaN, or −1. torch's argmax names it, and the sweep passes it by.
inline i64 first_nan(const Plan& p, i64 row) {
  const Buffer spare(p.width);
  for (i64 id = 0; id < p.classes; id++) {
    const float product = dot(p.hidden + row * p.width, p.scored(id, spare), p.width);
    if (std::isnan(product * p.scale + p.scaled_bias(id))) return id;
  }
  return -1;
}

inline void statistics(const Statistics& out) {
  Plan p(out);
  require(p.every_row && p.slots == p.classes && p.groups == 1 && !p.row_samples,
          "ValueError: statistics are of every row, over every class");
  require(p.gradient_samples != 1, "ValueError: a thinning needs a place beside the top's");
  if (out.points) std::fill_n(out.points, p.rows * p.gradient_samples, 0);
  std::vector<RowStatistics> found(p.rows);
  write_terms(p, out, found.data(), out.points);

  for (i64 row = 0; row < p.rows; row++) {
    const RowStatistics& its = found[row];
    out.entropy[row] = its.entropy;
    out.top_logits[row] = its.top;
    out.top_ids[row] = p.id(0, its.top_slot);
    out.rest[row] = std::max(std::expm1(its.log_sum - its.top), 0.0);
    if (const i64 id = std::isnan(its.log_sum) ? first_nan(p, row) : -1; id >= 0)
      out.top_logits[row] = NAN, out.top_ids[row] = id;
  }
}
