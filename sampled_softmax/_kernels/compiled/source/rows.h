// Gradients that are a few rows of a table: merging, spreading, clipping and applying them.
#pragma once

#include "runtime.h"

constexpr i64 PIECE = 1 << 14;  // floats that are worth a task

// Writes the distinct ids in order, and returns how many there are. Each of `ids` becomes its
// place among them, but for the negative ones, which stand for nothing. `order` gets the indices of
// the others, by place.
inline i64 number_distinct(std::vector<i64>& ids, i64 classes, i64* distinct, i64 room,
                           std::vector<uint32_t>& order) {
  require(ids.size() <= UINT32_MAX, "ValueError: too many rows in one gradient");
  std::vector<uint32_t> next;
  order.reserve(ids.size());
  for (size_t i = 0; i < ids.size(); i++)
    if (ids[i] >= 0) order.push_back(i);
  next.resize(order.size());
  const int bits = 64 - __builtin_clzll(classes), digit = ceil_div(bits, ceil_div(bits, 11));
  for (int shift = 0; shift < bits; shift += digit, order.swap(next)) {  // a radix sort
    uint32_t starts[2049] = {};
    auto key = [&](uint32_t i) { return (ids[i] >> shift) & ((1 << digit) - 1); };
    for (uint32_t i : order) starts[key(i) + 1]++;
    for (int value = 0; value < 1 << digit; value++) starts[value + 1] += starts[value];
    for (uint32_t i : order) next[starts[key(i)]++] = i;
  }
  i64 count = 0, last = -1;
  for (uint32_t i : order) {
    count += ids[i] != last;
    require(count <= room, "ValueError: too little room for the gradient");
    distinct[count - 1] = last = ids[i];
    ids[i] = count - 1;
  }
  return count;
}

struct Rows {
  i64* ids;
  float* values;  // (count, width)
  i64 count, width, classes;

  bool merged() const {
    bool rising = true;
    for (i64 i = 0; i < count; i++) {
      require(in_range(ids[i], classes),
              "IndexError: a sparse gradient has a row outside the table");
      rising &= !i || ids[i - 1] < ids[i];
    }
    return rising;
  }
  void check() const { require(merged(), "ValueError: a sparse gradient is not coalesced"); }
};

// Adds up the rows that share an id. Returns how many are left.
inline i64 merge(const Rows& in, const Rows& out) {
  require(in.width == out.width && in.classes > 0, "ValueError: the gradients differ in shape");
  in.merged();
  std::vector<i64> places(in.ids, in.ids + in.count);
  std::vector<uint32_t> order;
  const i64 count = number_distinct(places, in.classes, out.ids, out.count, order);
  in_pieces(
      count, std::max(ceil_div(count, threads()), PIECE / (in.width + 1)), [&](i64 low, i64 high) {
        std::fill(out.values + low * in.width, out.values + high * in.width, 0.f);
        for (i64 i = 0; i < in.count; i++)
          if (places[i] >= low && places[i] < high)
            blend(out.values + places[i] * in.width, 1, in.values + i * in.width, 1, in.width);
      });
  return count;
}

// table = rows, and 0 elsewhere.
inline void spread(const Rows& rows, float* table) {
  rows.check();
  in_pieces(rows.classes,
            std::max(ceil_div(rows.classes, 4 * threads()), 4 * PIECE / (rows.width + 1)),
            [&](i64 low, i64 high) {
              std::memset(table + low * rows.width, 0, (high - low) * rows.width * sizeof(float));
              for (i64 i = std::lower_bound(rows.ids, rows.ids + rows.count, low) - rows.ids;
                   i < rows.count && rows.ids[i] < high; i++)
                copy(table + rows.ids[i] * rows.width, rows.values + i * rows.width, rows.width, 0);
            });
}

// Scales the arrays so that their joint 2-norm is at most max_norm. Returns the norm before.
inline float clip(float* const* arrays, const i64* sizes, i64 count, float max_norm) {
  std::vector<std::pair<float*, i64>> pieces;
  for (i64 i = 0; i < count; i++)
    for (i64 start = 0; start < sizes[i]; start += PIECE)
      pieces.push_back({arrays[i] + start, std::min(PIECE, sizes[i] - start)});
  std::vector<float> squares(pieces.size());
  parallel(pieces.size(),
           [&](i64 i) { squares[i] = dot(pieces[i].first, pieces[i].first, pieces[i].second); });
  double total = 0;
  for (float square : squares) total += square;
  const float norm = std::sqrt(total), scale = max_norm / (norm + 1e-6f);
  if (scale >= 1) return norm;
  parallel(pieces.size(), [&](i64 i) {
    for (float *x = pieces[i].first, *end = x + pieces[i].second; x < end; x++) *x *= scale;
  });
  return norm;
}

// As RowStep in problem.py.
struct RowStep {
  float *table, *moments;
  i64 *last_step, *steps, moment_width;
  double lr, beta2, eps, decay, shrink;
};

inline void update_rows(const Rows& grad, const RowStep& s) {
  grad.check();
  const i64 d = grad.width;
  require(s.moment_width == d || s.moment_width == 1, "ValueError: the moments have another width");
  const i64 step = ++*s.steps;
  const double correction = std::sqrt(1 - std::pow(s.beta2, step));
  const float rate = s.lr * correction, eps = s.eps * correction, fresh = 1 - s.beta2;
  const float decay = s.decay, shrink = s.shrink, log_beta = std::log(s.beta2);
  in_pieces(grad.count, PIECE / (d + 32), [=](i64 low, i64 high) {
    const i64 ahead = 3 + 384 / (d + 16);
    for (i64 i = low - ahead; i < high; i++) {
      if (i + ahead < high) {
        const i64 id = grad.ids[i + ahead];
        prefetch(s.table + id * d, d), prefetch(s.moments + id * s.moment_width, s.moment_width);
        __builtin_prefetch(s.last_step + id);
      }
      if (i < low) continue;
      const i64 id = grad.ids[i];
      const float* __restrict given = grad.values + i * d;
      float* __restrict w = s.table + id * d;
      float* __restrict v = s.moments + id * s.moment_width;
      const float fade = std::exp(log_beta * (float(step - s.last_step[id])));
      s.last_step[id] = step;
      auto g = [=](i64 k) { return given[k] + decay * w[k]; };
      if (s.moment_width == d) {
        for (i64 k = 0; k < d; k++) {
          v[k] = fade * v[k] + fresh * g(k) * g(k);
          w[k] = shrink * w[k] - rate * g(k) / (std::sqrt(v[k]) + eps);
        }
      } else {
        Vec squares{};
        float rest = 0;
        i64 k = 0;
        for (; k + LANES <= d; k += LANES) {
          const Vec x = load(given + k) + decay * load(w + k);
          squares += x * x;
        }
        for (; k < d; k++) rest += g(k) * g(k);
        *v = fade * *v + fresh * (sum(squares) + rest) / d;
        const float size = rate / (std::sqrt(*v) + eps);
        for (k = 0; k < d; k++) w[k] = shrink * w[k] - size * g(k);
      }
    }
  });
}
