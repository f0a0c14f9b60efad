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
  Plan p(problem, WAVE);
  if (p.normalize) {
    thread_local Scratch scratch;
    float* units = scratch.get(p.rows * p.width);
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
      total_weight += f.weights ? f.weights[row] : 1;
    }
  const float divisor = f.mean ? total_weight : 1;
  std::vector<float> numbers((5 + p.own) * p.rows);
  float *log_rest = numbers.data(), *losses = log_rest + p.rows;
  float *grad_rest = losses + p.rows, *grad_logits = grad_rest + p.rows;
  float* factors = grad_logits + p.rows;

  auto finish = [&](const Block& block) {
    const i64* rows = &p.row_in[block.lane];
    float margins[BLOCK], slopes[BLOCK];  // log(rest / own), then the loss; its derivative
    std::fill_n(margins, block.lanes, 0.f);
    join_own(p, block, log_rest, f.grad_hidden, factors);
    each_target(p, block, [&](i64 lane, i64 row, float logit, float bend) {
      margins[lane] = log_rest[row] - logit, factors[row * (1 + p.own)] = bend;
    });
    for (i64 j = 0; j < block.lanes; j += LANES) {
      const Vec x = load(margins + j), small = exp(-larger(x, -x));
      Vec loss = x, slope = splat(1);
      if (f.target_joins)
        loss = larger(x, Vec{}) + log1p(small), slope = (x > 0 ? slope : small) / (1 + small);
      const Mask empty = x < LOWEST / 2;  // with no candidate, the target alone gives loss 0
      store(margins + j, empty ? Vec{} : loss), store(slopes + j, empty ? Vec{} : slope);
    }
    for (i64 lane = 0; lane < block.rows; lane++) {
      const i64 row = rows[lane];
      const float weight = f.weights ? f.weights[row] : 1, pull = weight * slopes[lane] / divisor;
      losses[row] = weight * margins[lane], grad_rest[row] = pull, grad_logits[row] = -pull;
      blend(f.grad_hidden + row * p.width, pull, p.scored(p.target[row]),
            -pull * factors[row * (1 + p.own)] * p.scale, p.width);
      if (p.normalize)
        p.undo_normalizing(f.grad_hidden + row * p.width, problem.hidden + row * p.width);
    }
  };

  const ByClass pass(p, out);
  const i64 blocks = p.blocks.size(), most = WAVE / p.kept_size(1) + BLOCK / 4;
  i64 begin = 0;
  do {
    i64 end = begin, lanes = 0;
    while (end < blocks && (end == begin || lanes + p.blocks[end].lanes <= most))
      lanes += p.blocks[end++].lanes;
    thread_local Scratch scratch;
    float* kept = scratch.get(p.kept_size(lanes));
    by_row(p, begin, end, log_rest, f.grad_hidden, kept, unwatched, finish);
    pass.add({log_rest, grad_rest, grad_logits, factors, kept, begin, end});
    begin = end;
  } while (begin < blocks);

  double total = 0;
  for (i64 row = 0; row < p.rows; row++) total += losses[row];
  *f.loss = total / divisor;
  return pass.count;
}
