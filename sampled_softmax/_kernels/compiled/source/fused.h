// The summed loss of rows with one target each, and all its gradients, in one call.
//
// Rows go through both passes in waves, so that few exponentials are held at a time. A thinned
// gradient's second pass needs none, and so takes all rows at once.
#pragma once

#include <optional>

#include "by_class.h"

constexpr i64 WAVE = 1 << 22;  // floats

inline void fused(Fused& f) {
  Plan p(f, WAVE);
  const GatheredSamples gathered(p);
  const Buffer units(p.normalize ? p.rows * p.width : 0);
  if (p.normalize) {
    in_pieces(p.rows, PIECE / p.width, [&](i64 first, i64 end) {
      for (const float* h = p.hidden + first * p.width; first < end; first++, h += p.width)
        blend(units + first * p.width, 0, h, p.unit_factor(h), p.width);
    });
    p.hidden = units;
  }
  require(p.targets == 1 && !p.every_row, "ValueError: the fused loss takes one target a row");
  double total_weight = 0;
  for (i64 row = 0; row < p.rows; row++)
    if (p.skips(row)) {
      std::fill_n(f.grad_hidden + row * p.width, p.width, 0.f);
    } else {
      total_weight += f.loss_weights ? f.loss_weights[row] : 1;
    }
  const float divisor = f.mean ? total_weight : 1;
  std::vector<float> losses(p.rows);
  const Buffer log_sum(p.rows), grad_log_sum(p.rows), grad_target_logits(p.rows);
  const Buffer cap_derivatives(p.rows), row_weights(p.rows * p.row_samples);
  const i64 k = p.gradient_samples;
  const Buffer kept_weights(p.rows * k);
  std::vector<i64> kept_ids(p.rows * k, -1);
  const RowSums sums{{log_sum, f.grad_hidden}, row_weights, {kept_ids.data(), kept_weights}};
  std::optional<ByClass> pass;

  auto finish = [&](const Block& block) {
    // Numbering the classes is work for one thread, so it runs beside the other blocks if it can.
    if (block.lane == 0 && !k) pass.emplace(p, f, nullptr);
    const i64* rows = &p.row_in[block.lane];
    float margins[BLOCK], derivatives[BLOCK];  // log_sum − the target's logit, then the loss
    std::fill_n(margins, block.lanes, 0.f);
    const Buffer spare(p.width);
    each_target(p, block, [&](i64 lane, i64 row, float logit, float derivative, const float*) {
      margins[lane] = log_sum[row] - logit, cap_derivatives[row] = derivative;
    });
    for (i64 j = 0; j < block.lanes; j += LANES) {
      const Vec x = load(margins + j), small = exp(-larger(x, -x));
      Vec loss = x, derivative = splat(1);
      if (f.target_joins)
        loss = larger(x, Vec{}) + log1p(small),
        derivative = (x > 0 ? derivative : small) / (1 + small);
      const Mask empty = x < LOWEST / 2;  // with no candidate, the target alone gives loss 0
      store(margins + j, empty ? Vec{} : loss), store(derivatives + j, empty ? Vec{} : derivative);
    }
    for (i64 lane = 0; lane < block.rows; lane++) {
      const i64 row = rows[lane];
      const float weight = f.loss_weights ? f.loss_weights[row] : 1,
                  grad = weight * derivatives[lane] / divisor;
      losses[row] = weight * margins[lane], grad_log_sum[row] = grad,
      grad_target_logits[row] = -grad;
      blend(f.grad_hidden + row * p.width, grad, p.scored(p.target[row], spare),
            -grad * cap_derivatives[row] * p.scale, p.width);
      if (p.normalize) p.undo_normalizing(f.grad_hidden + row * p.width, f.hidden + row * p.width);
    }
  };

  const i64 blocks = p.blocks.size(), most = k ? INT64_MAX : WAVE / p.saved_size(1) + BLOCK / 4;
  i64 begin = 0;
  do {
    i64 end = begin, lanes = 0;
    while (end < blocks && (end == begin || lanes + p.blocks[end].lanes <= most))
      lanes += p.blocks[end++].lanes;
    const Buffer exponentials(k ? 0 : p.saved_size(lanes));
    sum_candidates(p, begin, end, sums, exponentials, finish);
    if (!pass) pass.emplace(p, f, kept_ids.data());
    pass->add({log_sum, grad_log_sum, grad_target_logits, cap_derivatives,
               k ? kept_weights : row_weights, exponentials, begin, end});
    begin = end;
  } while (begin < blocks);

  double total = 0;
  for (i64 row = 0; row < p.rows; row++) total += losses[row];
  *f.loss = total / divisor;
  f.distinct = pass->count;
}
