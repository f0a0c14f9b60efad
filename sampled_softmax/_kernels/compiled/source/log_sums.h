// The forward pass: each row's log-sum over its candidates, and its targets' logits.
#pragma once

#include "by_row.h"
#include "thinning.h"

// The corrected logits of a block's targets. Calls visit(lane, index among the N·T, logit,
// the cap's derivative, the vector as it was scored).
template <class Visit>
void each_target(const Plan& plan, const Block& block, Visit visit) {
  const i64 ahead = 2 + 1024 / plan.width;
  const Buffer spare(plan.width);
  for (i64 lane = -ahead; lane < block.rows; lane++)
    for (i64 t = 0; t < plan.targets; t++) {
      if (lane + ahead < block.rows)
        plan.expect(plan.target[plan.row_in[block.lane + lane + ahead] * plan.targets + t]);
      if (lane < 0) continue;
      const i64 row = plan.row_in[block.lane + lane], index = row * plan.targets + t,
                id = plan.target[index];
      if (!plan.valid[index]) continue;
      const float* vector = plan.scored(id, spare);
      const float product = dot(plan.hidden + row * plan.width, vector, plan.width);
      Vec logit = splat(product * plan.scale + plan.scaled_bias(id));
      const float derivative = plan.softcap ? plan.cap(logit)[0] : 1;
      visit(lane, index, logit[0] + plan.correction(plan.target_expected_counts, index), derivative,
            vector);
    }
}

// What a row's loss and gradients need of its candidates.
struct RowSums : Swept {
  Kept kept;
};

// Writes the sums of the blocks [begin, end), and then calls finish(block) as `by_row` does.
template <class Finish>
void sum_candidates(const Plan& plan, i64 begin, i64 end, const RowSums& out, float* exponentials,
                    Finish finish) {
  float* gradient = plan.gradient_samples ? nullptr : out.gradient;
  by_row(plan, begin, end, {out.log_sum, gradient, out.statistics}, exponentials, unwatched,
         [&](const Block& block, float* saved) {
           if (plan.gradient_samples) Thinning(plan, out).keep(block, saved, out.kept);
           finish(block);
         });
}

inline void check_saved(const Plan& plan, const Saved& saved) {
  require(!saved.exponentials || saved.exponentials_size >= plan.saved_size(plan.row_in.size()),
          "ValueError: too little room for the exponentials");
  require(!plan.rows || !plan.softcap || saved.cap_derivatives,
          "ValueError: the cap's derivatives are missing");
  require(!plan.rows || !plan.gradient_samples || (saved.kept_ids && saved.kept_weights),
          "ValueError: the kept classes are missing");
}

inline void write_log_sums(Plan& plan, const Forward& args, RowStatistics* statistics,
                           i64* points) {
  const GatheredSamples gathered(plan);
  check_saved(plan, args);
  if (args.cap_derivatives) std::fill_n(args.cap_derivatives, plan.rows * plan.targets, 0.f);
  std::fill_n(args.kept_ids, plan.rows * plan.gradient_samples, -1);
  std::fill_n(args.kept_weights, plan.rows * plan.gradient_samples, 0.f);
  for (i64 row = 0; row < plan.rows; row++) {
    args.log_sum[row] = LOWEST;
    if (plan.skips(row) && args.log_sum_gradient)
      std::fill_n(args.log_sum_gradient + row * plan.width, plan.width, 0.f);
    for (i64 i = row * plan.targets; i < (row + 1) * plan.targets; i++) {
      args.target_logits[i] = 0;
      if (!plan.valid[i] && args.target_gradients)
        std::fill_n(args.target_gradients + i * plan.width, plan.width, 0.f);
    }
  }
  auto finish = [&](const Block& block) {
    each_target(plan, block,
                [&](i64, i64 index, float logit, float derivative, const float* vector) {
                  args.target_logits[index] = logit;
                  if (args.cap_derivatives) args.cap_derivatives[index] = derivative;
                  if (args.target_gradients)
                    blend(args.target_gradients + index * plan.width, 0, vector,
                          derivative * plan.scale, plan.width);
                });
  };
  const RowSums sums{{args.log_sum, args.log_sum_gradient, statistics},
                     {args.kept_ids, args.kept_weights, points}};
  sum_candidates(plan, 0, plan.blocks.size(), sums, args.exponentials, finish);
}

inline void forward(const Forward& args) {
  Plan plan(args);
  write_log_sums(plan, args, nullptr, nullptr);
}
