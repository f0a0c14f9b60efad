// Classes that one row alone scores: its targets, and its row candidates.
#pragma once

#include "by_row.h"
#include "thinning.h"

// The corrected logits of a block's targets. Calls visit(lane, index among the N·T, logit,
// the cap's derivative, the vector as it was scored).
template <class Visit>
void each_target(const Plan& p, const Block& block, Visit visit) {
  const i64 ahead = 2 + 1024 / p.width;
  const Buffer spare(p.width);
  for (i64 lane = -ahead; lane < block.rows; lane++)
    for (i64 t = 0; t < p.targets; t++) {
      if (lane + ahead < block.rows)
        p.expect(p.target[p.row_in[block.lane + lane + ahead] * p.targets + t]);
      if (lane < 0) continue;
      const i64 row = p.row_in[block.lane + lane], index = row * p.targets + t,
                id = p.target[index];
      if (!p.valid[index]) continue;
      const float* vector = p.scored(id, spare);
      const float product = dot(p.hidden + row * p.width, vector, p.width);
      Vec logit = splat(product * p.scale + p.scaled_bias(id));
      const float derivative = p.softcap ? p.cap(logit)[0] : 1;
      visit(lane, index, logit[0] + p.correction(p.target_expected_counts, index), derivative,
            vector);
    }
}

// Adds the row candidates to each row's sum and to its gradient, and writes their weights in it.
// For thinning those are their plain shares, without the cap's derivative.
inline void add_row_candidates(const Plan& p, const Block& block, float* log_sum, float* gradient,
                               float* row_weights) {
  if (!p.row_samples) return;
  const i64 r = p.row_samples, padded = round_up(r, LANES);
  const Buffer vectors(r * p.padded), mean(p.padded);
  const Buffer u(padded), inverse_counts(padded), cap_derivatives(padded);
  std::fill_n(+u, padded, 0.f), std::fill_n(+inverse_counts, padded, 0.f);
  for (i64 lane = 0; lane < block.rows; lane++) {
    const i64 row = p.row_in[block.lane + lane], *ids = p.row_ids + row * r;
    const i64* next = p.row_ids + p.row_in[block.lane + std::min(lane + 1, block.rows - 1)] * r;
    for (i64 k = 0; k < r; k++) {
      p.expect(next[k]), p.fetch(ids[k], vectors + k * p.padded, p.padded);
      u[k] = dot(p.hidden + row * p.width, vectors + k * p.padded, p.width) * p.scale +
             p.scaled_bias(ids[k]);
      inverse_counts[k] = 1 / p.row_expected_counts[row * r + k];
    }
    Vec top = splat(log_sum[row]), totals{};
    for (i64 k = 0; k < padded; k += LANES) {
      Vec s = load(u + k);
      const Vec derivative = p.softcap ? p.cap(s) : splat(1);
      store(cap_derivatives + k, p.gradient_samples ? splat(1) : derivative);
      store(u + k, s = load(inverse_counts + k) > 0 ? s : splat(-INFINITY));
      top = larger(s, top);
    }
    const float shift = highest(top),
                shared = log_sum[row] > LOWEST ? std::exp(log_sum[row] - shift) : 0;
    for (i64 k = 0; k < padded; k += LANES) {
      const Vec value = exp(load(u + k) - shift) * load(inverse_counts + k);
      totals += value, store(u + k, value * load(cap_derivatives + k));
    }
    const float total = shared + sum(totals), inverse = total == 0 ? 0 : 1 / total;
    if (total != 0 && !std::isnan(log_sum[row])) log_sum[row] = shift + std::log(total);
    blend(row_weights + row * r, 0, u, inverse, r);
    if (!gradient) continue;
    for (i64 i = 0; i < p.padded; i += LANES) {
      Vec part{};
      for (i64 k = 0; k < r; k++) part += u[k] * load(vectors + k * p.padded + i);
      store(mean + i, part);
    }
    blend(gradient + row * p.width, shared * inverse, mean, inverse * p.scale, p.width);
  }
}

// What a row's loss and gradients need of its candidates.
struct RowSums : Swept {
  float* row_weights;
  Kept kept;
};

// Writes the sums of the blocks [begin, end), and then calls finish(block) as `by_row` does.
template <class Finish>
void sum_candidates(const Plan& p, i64 begin, i64 end, const RowSums& out, float* exponentials,
                    Finish finish) {
  float* gradient = p.gradient_samples ? nullptr : out.gradient;
  by_row(p, begin, end, {out.log_sum, gradient, out.statistics}, exponentials, unwatched,
         [&](const Block& block, float* saved) {
           add_row_candidates(p, block, out.log_sum, gradient, out.row_weights);
           if (p.gradient_samples) Thinning(p, out).keep(block, saved, out.row_weights, out.kept);
           finish(block);
         });
}

inline void check_saved(const Plan& p, const Saved& saved) {
  require(!saved.exponentials || saved.exponentials_size >= p.saved_size(p.row_in.size()),
          "ValueError: too little room for the exponentials");
  require(!p.rows || ((saved.cap_derivatives || !p.softcap) &&
                      (saved.row_weights || !p.row_samples || p.gradient_samples)),
          "ValueError: the cap's derivatives or the row candidates' weights are missing");
  require(!p.rows || !p.gradient_samples || (saved.kept_ids && saved.kept_weights),
          "ValueError: the kept classes are missing");
}

inline void write_terms(Plan& p, const Forward& f, RowStatistics* statistics, i64* points) {
  const GatheredSamples gathered(p);
  check_saved(p, f);
  if (f.cap_derivatives) std::fill_n(f.cap_derivatives, p.rows * p.targets, 0.f);
  if (f.row_weights) std::fill_n(f.row_weights, p.rows * p.row_samples, 0.f);
  std::fill_n(f.kept_ids, p.rows * p.gradient_samples, -1);
  std::fill_n(f.kept_weights, p.rows * p.gradient_samples, 0.f);
  for (i64 row = 0; row < p.rows; row++) {
    f.log_sum[row] = LOWEST;
    if (p.skips(row) && f.log_sum_gradient)
      std::fill_n(f.log_sum_gradient + row * p.width, p.width, 0.f);
    for (i64 i = row * p.targets; i < (row + 1) * p.targets; i++) {
      f.target_logits[i] = 0;
      if (!p.valid[i] && f.target_gradients)
        std::fill_n(f.target_gradients + i * p.width, p.width, 0.f);
    }
  }
  auto finish = [&](const Block& block) {
    each_target(p, block, [&](i64, i64 index, float logit, float derivative, const float* vector) {
      f.target_logits[index] = logit;
      if (f.cap_derivatives) f.cap_derivatives[index] = derivative;
      if (f.target_gradients)
        blend(f.target_gradients + index * p.width, 0, vector, derivative * p.scale, p.width);
    });
  };
  const Buffer row_shares(f.row_weights ? 0 : p.rows * p.row_samples);
  const RowSums sums{{f.log_sum, f.log_sum_gradient, statistics},
                     f.row_weights ? f.row_weights : row_shares,
                     {f.kept_ids, f.kept_weights, points}};
  sum_candidates(p, 0, p.blocks.size(), sums, f.exponentials, finish);
}

inline void forward(const Forward& f) {
  Plan p(f);
  write_terms(p, f, nullptr, nullptr);
}
