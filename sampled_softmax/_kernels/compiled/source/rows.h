// Gradients that are a few rows of a table: coalescing, measuring and applying them.
#pragma once

#include <memory>

#include "runtime.h"
#include "weighted_rows.h"

constexpr i64 PIECE = 1 << 14;  // floats that are worth a task

// A list of ids, sorted: the distinct one at a place has the entries order[starts[place]] up to
// order[starts[place + 1]]. Negative ids stand for nothing.
struct ByPlace {
  std::unique_ptr<uint32_t[]> order, starts;
  i64 count = 0;  // of places

  ByPlace() = default;

  // Of id(0) to id(size − 1), which are below `classes`. It writes the distinct ones.
  template <class Id>
  ByPlace(i64 size, Id id, i64 classes, i64* distinct, i64 room) {
    const int low = 64 - __builtin_clzll(size + 1), bits = 64 - __builtin_clzll(classes);
    require(low <= 32 && low + bits <= 64, "ValueError: too many rows in one gradient");
    const Buffer first(2 * size), second(2 * size);
    uint64_t *keys = first.as<uint64_t>(), *next = second.as<uint64_t>();
    i64 used = 0;
    for (i64 i = 0; i < size; i++) {
      const i64 each = id(i);
      keys[used] = uint64_t(each) << low | i;
      used += each >= 0;
    }
    const int digit = ceil_div(bits, ceil_div(bits, 11));
    for (int shift = low; shift < low + bits; shift += digit, std::swap(keys, next)) {  // by radix
      uint32_t before[2049] = {};
      auto key = [&](i64 i) { return (keys[i] >> shift) & ((1 << digit) - 1); };
      for (i64 i = 0; i < used; i++) before[key(i) + 1]++;
      for (int value = 0; value < 1 << digit; value++) before[value + 1] += before[value];
      for (i64 i = 0; i < used; i++) next[before[key(i)]++] = keys[i];
    }
    order.reset(new uint32_t[used]);
    starts.reset(new uint32_t[std::min(used, room) + 1]);
    i64 places = starts[0] = 0;
    for (i64 i = 0, last = -1; i < used; i++) {
      places += i64(keys[i] >> low) != last;
      require(places <= room, "ValueError: too little room for the gradient");
      distinct[places - 1] = last = keys[i] >> low;
      order[i] = keys[i] & ((uint64_t(1) << low) - 1);
      starts[places] = i + 1;
    }
    count = places;
  }
};

inline bool ids_rise(const SparseRows& rows) {
  bool rising = true;
  for (i64 i = 0; i < rows.count; i++) {
    require(in_range(rows.ids[i], rows.classes),
            "IndexError: a sparse gradient has a row outside the table");
    rising &= !i || rows.ids[i - 1] < rows.ids[i];
  }
  return rising;
}

inline void check_coalesced(const SparseRows& rows) {
  require(ids_rise(rows), "ValueError: a sparse gradient is not coalesced");
}

// Adds up the rows that share an id.
inline void coalesce(Coalesce& args) {
  require(args.classes > 0, "ValueError: the table is empty");
  ids_rise(args);
  const ByPlace sorted(
      args.count, [&](i64 i) { return args.ids[i]; }, args.classes, args.distinct_ids, args.count);
  in_pieces(args.distinct = sorted.count, 2 * PIECE / (args.width + 16), [&](i64 low, i64 high) {
    const uint32_t* starts = sorted.starts.get();
    WeightedRows rows(starts[high] - starts[low], args.width);
    for (i64 i = starts[low]; i < starts[high]; i++)
      rows.list(args.values + sorted.order[i] * args.width, 1);
    for (i64 place = low; place < high; place++)
      rows.sum(args.sums + place * args.width, false, starts[place + 1] - starts[low]);
  });
}

// Zeros the rows of `dense` that are not among the rising ids, and calls visit(i) for each that is.
template <class Visit>
void zero_around(const i64* ids, i64 count, float* dense, i64 classes, i64 width, Visit visit) {
  const i64 piece = std::max(ceil_div(classes, 4 * threads()), 4 * PIECE / (width + 1));
  in_pieces(classes, piece, [&](i64 low, i64 high) {
    for (i64 i = std::lower_bound(ids, ids + count, low) - ids; low < high; i++) {
      const i64 next = i < count ? std::min(ids[i], high) : high;
      std::memset(dense + low * width, 0, (next - low) * width * sizeof(float));
      if (next < high) visit(i);
      low = next + 1;
    }
  });
}

// dense = rows, and 0 elsewhere.
inline void to_dense(const ToDense& rows) {
  check_coalesced(rows);
  zero_around(rows.ids, rows.count, rows.dense, rows.classes, rows.width, [&](i64 i) {
    copy(rows.dense + rows.ids[i] * rows.width, rows.values + i * rows.width, rows.width, 0);
  });
}

// The joint 2-norm of arrays of floats, each given as its address and its size.
inline void norm(const Norm& args) {
  std::vector<std::pair<const float*, i64>> pieces;
  for (i64 i = 0; i < args.count; i++)
    for (i64 start = 0, size = args.arrays[2 * i + 1]; start < size; start += PIECE)
      pieces.push_back({reinterpret_cast<const float*>(args.arrays[2 * i]) + start,
                        std::min(PIECE, size - start)});
  std::vector<float> squares(pieces.size());
  parallel(pieces.size(),
           [&](i64 i) { squares[i] = dot(pieces[i].first, pieces[i].first, pieces[i].second); });
  double total = 0;
  for (float square : squares) total += square;
  *args.norm = std::sqrt(total);
}

inline void update_rows(const UpdateRows& args) {
  check_coalesced(args);
  const i64 d = args.width;
  require(args.moment_width == d || args.moment_width == 1,
          "ValueError: the moments have another width");
  const i64 step = ++*args.steps;
  const long double beta2 = args.beta2;  // for the reason that exp_of_double gives
  const double correction = std::sqrt(1 - std::pow(beta2, step));
  const float rate = args.lr * correction, eps = args.eps * correction, fresh = 1 - args.beta2;
  const float decay = args.decay, shrink = args.shrink, log_beta = std::log(beta2);
  in_pieces(args.count, PIECE / (d + 32), [=](i64 low, i64 high) {
    const i64 ahead = 3 + 384 / (d + 16);
    for (i64 i = low - ahead; i < high; i++) {
      if (i + ahead < high) {
        const i64 id = args.ids[i + ahead];
        prefetch(args.table + id * d, d);
        prefetch(args.moments + id * args.moment_width, args.moment_width);
        __builtin_prefetch(args.last_step + id);
      }
      if (i < low) continue;
      const i64 id = args.ids[i];
      const float* __restrict given = args.values + i * d;
      float* __restrict w = args.table + id * d;
      float* __restrict v = args.moments + id * args.moment_width;
      const float fade = std::exp(log_beta * (float(step - args.last_step[id])));
      args.last_step[id] = step;
      auto g = [=](i64 k) { return given[k] + decay * w[k]; };
      if (args.moment_width == d) {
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
