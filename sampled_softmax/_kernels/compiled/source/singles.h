// Classes that one row alone scores: its targets, and candidates of its own.
#pragma once

#include "by_row.h"

// The corrected logits of a block's targets. Calls visit(lane, index among the N·T, logit, bend).
template <class Visit>
void each_target(const Plan& p, const Block& block, Visit visit) {
  const i64 ahead = 2 + 1024 / p.width;
  for (i64 lane = -ahead; lane < block.rows; lane++)
    for (i64 t = 0; t < p.targets; t++) {
      if (lane + ahead < block.rows)
        p.expect(p.target[p.row_in[block.lane + lane + ahead] * p.targets + t]);
      if (lane < 0) continue;
      const i64 row = p.row_in[block.lane + lane], index = row * p.targets + t,
                id = p.target[index];
      if (!p.valid[index]) continue;
      const float product = dot(p.hidden + row * p.width, p.scored(id), p.width);
      Vec logit = splat(product * p.scale + p.scaled_bias(id));
      const float bend = p.softcap ? p.cap(logit)[0] : 1;
      visit(lane, index, logit[0] + p.correction(p.target_counts, index), bend);
    }
}

// Adds each row's own candidates to its sum and its slopes, and writes their factors.
inline void join_own(const Plan& p, const Block& block, float* log_rest, float* slopes,
                     float* factors) {
  if (!p.own) return;
  const i64 r = p.own, padded = round_up(r, LANES);
  thread_local Scratch scratch;
  float *vectors = scratch.get(r * p.padded + 3 * padded + p.padded), *u = vectors + r * p.padded;
  float *weights = u + padded, *bends = weights + padded, *mean = bends + padded;
  std::fill_n(u, 2 * padded, 0.f);
  for (i64 lane = 0; lane < block.rows; lane++) {
    const i64 row = p.row_in[block.lane + lane], *ids = p.own_ids + row * r;
    const i64* next = p.own_ids + p.row_in[block.lane + std::min(lane + 1, block.rows - 1)] * r;
    for (i64 k = 0; k < r; k++) {
      p.expect(next[k]), p.fetch(ids[k], vectors + k * p.padded, p.padded);
      u[k] = dot(p.hidden + row * p.width, vectors + k * p.padded, p.width) * p.scale +
             p.scaled_bias(ids[k]);
      weights[k] = 1 / p.own_counts[row * r + k];
    }
    Vec top = splat(log_rest[row]), totals{};
    for (i64 k = 0; k < padded; k += LANES) {
      Vec s = load(u + k);
      store(bends + k, p.softcap ? p.cap(s) : splat(1));
      store(u + k, s = load(weights + k) > 0 ? s : splat(-INFINITY));
      top = larger(s, top);
    }
    const float shift = highest(top),
                shared = log_rest[row] > LOWEST ? std::exp(log_rest[row] - shift) : 0;
    for (i64 k = 0; k < padded; k += LANES) {
      const Vec value = exp(load(u + k) - shift) * load(weights + k);
      totals += value, store(u + k, value * load(bends + k));
    }
    const float total = shared + sum(totals), inverse = total == 0 ? 0 : 1 / total;
    if (total != 0 && !std::isnan(log_rest[row])) log_rest[row] = shift + std::log(total);
    blend(factors + row * (p.targets + r) + p.targets, 0, u, inverse, r);
    if (!slopes) continue;
    for (i64 i = 0; i < p.padded; i += LANES) {
      Vec part{};
      for (i64 k = 0; k < r; k++) part += u[k] * load(vectors + k * p.padded + i);
      store(mean + i, part);
    }
    blend(slopes + row * p.width, shared * inverse, mean, inverse * p.scale, p.width);
  }
}

inline void forward(const Problem& problem, const Terms& out) {
  const Plan p(problem);
  require(!out.kept || out.kept_size >= p.kept_size(p.row_in.size()),
          "ValueError: too little room for the kept exponentials");
  require(out.factors || !(p.own || p.softcap), "ValueError: no room for the factors");
  if (out.factors) std::fill_n(out.factors, p.rows * (p.targets + p.own), 0.f);
  for (i64 row = 0; row < p.rows; row++) {
    out.log_rest[row] = LOWEST;
    if (p.skips(row) && out.rest_slopes) std::fill_n(out.rest_slopes + row * p.width, p.width, 0.f);
    for (i64 i = row * p.targets; i < (row + 1) * p.targets; i++) {
      out.logits[i] = 0;
      if (!p.valid[i] && out.logit_slopes)
        std::fill_n(out.logit_slopes + i * p.width, p.width, 0.f);
    }
  }
  by_row(p, 0, p.blocks.size(), out.log_rest, out.rest_slopes, out.kept, unwatched,
         [&](const Block& block) {
           join_own(p, block, out.log_rest, out.rest_slopes, out.factors);
           each_target(p, block, [&](i64, i64 index, float logit, float bend) {
             out.logits[index] = logit;
             if (out.factors) out.factors[index + index / p.targets * p.own] = bend;
             if (out.logit_slopes)
               blend(out.logit_slopes + index * p.width, 0, p.scored(p.target[index]),
                     bend * p.scale, p.width);
           });
         });
}
