// The log-sums, and from the same sweep each row's entropy and its likeliest class.
#pragma once

#include "log_sums.h"

// The first class whose logit is NaN, or −1. torch's argmax names it, and the sweep passes it by.
inline i64 first_nan(const Plan& plan, i64 row) {
  const Buffer spare(plan.width);
  for (i64 id = 0; id < plan.classes; id++) {
    const float product = dot(plan.hidden + row * plan.width, plan.scored(id, spare), plan.width);
    if (std::isnan(product * plan.scale + plan.scaled_bias(id))) return id;
  }
  return -1;
}

inline void statistics(const Statistics& out) {
  Plan plan(out);
  require(plan.every_row && plan.slots == plan.classes && plan.groups == 1,
          "ValueError: statistics are of every row, over every class");
  require(plan.gradient_samples != 1, "ValueError: a thinning needs a place beside the top's");
  if (out.points) std::fill_n(out.points, plan.rows * plan.gradient_samples, 0);
  std::vector<RowStatistics> found(plan.rows);
  write_log_sums(plan, out, found.data(), out.points);

  for (i64 row = 0; row < plan.rows; row++) {
    const RowStatistics& its = found[row];
    out.entropy[row] = its.entropy;
    out.top_logits[row] = its.top;
    out.top_ids[row] = plan.id(0, its.top_slot);
    out.rest[row] = std::max(std::expm1(its.log_sum - its.top), 0.0);
    if (const i64 id = std::isnan(its.log_sum) ? first_nan(plan, row) : -1; id >= 0) {
      out.top_logits[row] = NAN;
      out.top_ids[row] = id;
    }
  }
}
