// The summed loss of rows with one target each, and all its gradients, in one call.
//
// Rows go through both passes in waves, so that few exponentials are held at a time. A thinned
// gradient's second pass needs none, and so takes all rows at once.
#pragma once

#include <optional>

#include "by_class.h"

constexpr i64 WAVE = 1 << 22;  // floats

inline void fused(Fused& args) {
  Plan plan(args, WAVE);
  const GatheredSamples gathered(plan);
  const Buffer units(plan.normalize ? plan.rows * plan.width : 0);
  if (plan.normalize) {
    in_pieces(plan.rows, PIECE / plan.width, [&](i64 first, i64 end) {
      for (const float* h = plan.hidden + first * plan.width; first < end; first++, h += plan.width)
        blend(units + first * plan.width, 0, h, plan.unit_factor(h), plan.width);
    });
    plan.hidden = units;
  }
  require(plan.targets == 1 && !plan.every_row,
          "ValueError: the fused loss takes one target a row");
  double total_weight = 0;
  for (i64 row = 0; row < plan.rows; row++)
    if (plan.skips(row)) {
      std::fill_n(args.grad_hidden + row * plan.width, plan.width, 0.f);
    } else {
      total_weight += args.loss_weights ? args.loss_weights[row] : 1;
    }
  const float divisor = args.mean ? total_weight : 1;
  std::vector<float> losses(plan.rows);
  const Buffer log_sum(plan.rows), grad_log_sum(plan.rows), grad_target_logits(plan.rows);
  const Buffer cap_derivatives(plan.rows);
  const i64 k = plan.gradient_samples;
  const Buffer kept_weights(plan.rows * k);
  std::vector<i64> kept_ids(plan.rows * k, -1);
  const RowSums sums{{log_sum, args.grad_hidden}, {kept_ids.data(), kept_weights}};
  std::optional<ByClass> pass;

  auto finish = [&](const Block& block) {
    // Numbering the classes is work for one thread, so it runs beside the other blocks if it can.
    if (block.lane == 0 && !k) pass.emplace(plan, args, nullptr);
    const i64* rows = &plan.row_in[block.lane];
    float margins[BLOCK], derivatives[BLOCK];  // log_sum − the target's logit, then the loss
    std::fill_n(margins, block.lanes, 0.f);
    const Buffer spare(plan.width);
    each_target(plan, block, [&](i64 lane, i64 row, float logit, float derivative, const float*) {
      margins[lane] = log_sum[row] - logit;
      cap_derivatives[row] = derivative;
    });
    for (i64 j = 0; j < block.lanes; j += LANES) {
      const Vec x = load(margins + j), small = exp(-larger(x, -x));
      Vec loss = x, derivative = splat(1);
      if (args.includes_target) {
        loss = larger(x, Vec{}) + log1p(small);
        derivative = (x > 0 ? derivative : small) / (1 + small);
      }
      const Mask empty = x < LOWEST / 2;  // with no candidate, the target alone gives loss 0
      store(margins + j, empty ? Vec{} : loss);
      store(derivatives + j, empty ? Vec{} : derivative);
    }
    for (i64 lane = 0; lane < block.rows; lane++) {
      const i64 row = rows[lane];
      const float weight = args.loss_weights ? args.loss_weights[row] : 1,
                  grad = weight * derivatives[lane] / divisor;
      losses[row] = weight * margins[lane];
      grad_log_sum[row] = grad;
      grad_target_logits[row] = -grad;
      blend(args.grad_hidden + row * plan.width, grad, plan.scored(plan.target[row], spare),
            -grad * cap_derivatives[row] * plan.scale, plan.width);
      if (plan.normalize)
        plan.undo_normalizing(args.grad_hidden + row * plan.width, args.hidden + row * plan.width);
    }
  };

  const i64 blocks = plan.blocks.size(),
            most = k ? INT64_MAX : WAVE / plan.saved_size(1) + BLOCK / 4;
  i64 begin = 0;
  do {
    i64 end = begin, lanes = 0;
    while (end < blocks && (end == begin || lanes + plan.blocks[end].lanes <= most))
      lanes += plan.blocks[end++].lanes;
    const Buffer exponentials(k ? 0 : plan.saved_size(lanes));
    sum_candidates(plan, begin, end, sums, exponentials, finish);
    if (!pass) pass.emplace(plan, args, kept_ids.data());
    pass->add({log_sum, grad_log_sum, grad_target_logits, cap_derivatives, kept_weights,
               exponentials, begin, end});
    begin = end;
  } while (begin < blocks);

  double total = 0;
  for (i64 row = 0; row < plan.rows; row++) total += losses[row];
  *args.loss = total / divisor;
  args.distinct = pass->count;
}
