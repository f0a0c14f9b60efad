// Gradients that are a few rows of a table: merging, spreading, measuring and applying them.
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

inline bool ids_rise(const SparseRows& rows) {
  bool rising = true;
  for (i64 i = 0; i < rows.count; i++) {
    require(in_range(rows.ids[i], rows.classes),
            "IndexError: a sparse gradient has a row outside the table");
    rising &= !i || rows.ids[i - 1] < rows.ids[i];
  }
  return rising;
}

inline void check_merged(const SparseRows& rows) {
  require(ids_rise(rows), "ValueError: a sparse gradient is not coalesced");
}

// Adds up the rows that share an id.
inline void merge(Merge& m) {
  require(m.classes > 0, "ValueError: the table is empty");
  ids_rise(m);
  std::vector<i64> places(m.ids, m.ids + m.count);
  std::vector<uint32_t> order;
  m.distinct = number_distinct(places, m.classes, m.distinct_ids, m.count, order);
  const i64 piece = std::max(ceil_div(m.distinct, threads()), PIECE / (m.width + 1));
  in_pieces(m.distinct, piece, [&](i64 low, i64 high) {
    std::fill(m.sums + low * m.width, m.sums + high * m.width, 0.f);
    for (i64 i = 0; i < m.count; i++)
      if (places[i] >= low && places[i] < high)
        blend(m.sums + places[i] * m.width, 1, m.values + i * m.width, 1, m.width);
  });
}

// dense = rows, and 0 elsewhere.
inline void spread(const Spread& rows) {
  check_merged(rows);
  in_pieces(
      rows.classes, std::max(ceil_div(rows.classes, 4 * threads()), 4 * PIECE / (rows.width + 1)),
      [&](i64 low, i64 high) {
        std::memset(rows.dense + low * rows.width, 0, (high - low) * rows.width * sizeof(float));
        for (i64 i = std::lower_bound(rows.ids, rows.ids + rows.count, low) - rows.ids;
             i < rows.count && rows.ids[i] < high; i++)
          copy(rows.dense + rows.ids[i] * rows.width, rows.values + i * rows.width, rows.width, 0);
      });
}

// The joint 2-norm of arrays of floats, each given as its address and its size.
inline void norm(const Norm& n) {
  std::vector<std::pair<const float*, i64>> pieces;
  for (i64 i = 0; i < n.count; i++)
    for (i64 start = 0, size = n.arrays[2 * i + 1]; start < size; start += PIECE)
      pieces.push_back(
          {reinterpret_cast<const float*>(n.arrays[2 * i]) + start, std::min(PIECE, size - start)});
  std::vector<float> squares(pieces.size());
  parallel(pieces.size(),
           [&](i64 i) { squares[i] = dot(pieces[i].first, pieces[i].first, pieces[i].second); });
  double total = 0;
  for (float square : squares) total += square;
  *n.norm = std::sqrt(total);
}

inline void update_rows(const UpdateRows& s) {
  check_merged(s);
  const i64 d = s.width;
  require(s.moment_width == d || s.moment_width == 1, "ValueError: the moments have another width");
  const i64 step = ++*s.steps;
  // In long double, since log and pow on doubles would need glibc 2.29, which torch does not.
  const long double beta2 = s.beta2;
  const double correction = std::sqrt(1 - std::pow(beta2, step));
  const float rate = s.lr * correction, eps = s.eps * correction, fresh = 1 - s.beta2;
  const float decay = s.decay, shrink = s.shrink, log_beta = std::log(beta2);
  in_pieces(s.count, PIECE / (d + 32), [=](i64 low, i64 high) {
    const i64 ahead = 3 + 384 / (d + 16);
    for (i64 i = low - ahead; i < high; i++) {
      if (i + ahead < high) {
        const i64 id = s.ids[i + ahead];
        prefetch(s.table + id * d, d), prefetch(s.moments + id * s.moment_width, s.moment_width);
        __builtin_prefetch(s.last_step + id);
      }
      if (i < low) continue;
      const i64 id = s.ids[i];
      const float* __restrict given = s.values + i * d;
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
