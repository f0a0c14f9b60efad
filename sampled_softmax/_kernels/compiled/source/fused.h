// The summed loss of rows with one target each, and all its gradients, in one call.
//
// Rows go through both passes in waves, so that few exponentials are held at a time.
#pragma once

#include "by_class.h"

constexpr i64 WAVE = 1 << 22;  // floats

struct Fused {
  i64 target_joins, mean;  // as in _loss
  const float* weights;    // of the rows, or null
  float *loss, *grad_hidden;
};

// Returns how many rows the table's gradients have.
inline i64 fused(const Problem& problem, const Fused& f, const TableGradients& out) {
  const Plan p(problem, WAVE);
  require(p.targets == 1 && !p.every_row, "ValueError: the fused loss takes one target a row");
  double total_weight = 0;
  for (i64 row = 0; row < p.rows; row++)
    if (p.skips(row)) {
      std::fill_n(f.grad_hidden + row * p.width, p.width, 0.f);
    } else {
      total_weight += f.weights ? f.weights[row] : 1;
    }
  const float divisor = f.mean ? total_weight : 1;
  std::vector<float> numbers(4 * p.rows);
  float *log_rest = numbers.data(), *losses = log_rest + p.rows;
  float *grad_rest = losses + p.rows, *grad_logits = grad_rest + p.rows;

  auto finish_row = [&](i64 row, i64, float logit, const float* vector) {
    const float margin = log_rest[row] - logit, weight = f.weights ? f.weights[row] : 1;
    float loss = margin, slope = 1;
    if (log_rest[row] < LOWEST / 2) {  // no candidate
      loss = slope = 0 * logit;
    } else if (f.target_joins) {  // softplus, and its derivative
      const float small = std::exp(-std::abs(margin));
      loss = std::max(margin, 0.f) + std::log1p(small);
      slope = (margin > 0 ? 1 : small) / (1 + small);
    }
    losses[row] = weight * loss;
    grad_rest[row] = weight * slope / divisor, grad_logits[row] = -grad_rest[row];
    blend(f.grad_hidden + row * p.width, grad_rest[row], vector, grad_logits[row] * p.scale, p.width);
  };

  const ByClass pass(p, out);
  const i64 blocks = p.blocks.size(), most = WAVE / p.kept_size(1) + BLOCK / 4;
  i64 begin = 0;
  do {
    i64 end = begin, lanes = 0;
    while (end < blocks && (end == begin || lanes + p.blocks[end].lanes <= most))
      lanes += p.blocks[end++].lanes;
    thread_local Scratch scratch;
    float *rows = scratch.get(lanes * p.padded + p.kept_size(lanes)), *kept = rows + lanes * p.padded;
    by_row(p, begin, end, log_rest, f.grad_hidden, kept, unwatched, [&](const Block& block) {
      const Products products(p.arithmetic);
      each_target(p, block, finish_row);
      pack_by_row(p, block, products, rows + (block.lane - p.blocks[begin].lane) * p.padded);
    });
    pass.add({log_rest, grad_rest, grad_logits, rows, kept, nullptr, nullptr, begin, end});
    begin = end;
  } while (begin < blocks);

  double total = 0;
  for (i64 row = 0; row < p.rows; row++) total += losses[row];
  *f.loss = total / divisor;
  return pass.count;
}
