// Up to CHUNK candidates, gathered from the table, and their logits for a panel of rows.
#pragma once

#include "problem.h"

class Chunk {
  const Plan& p;
  const Products& products;
  const Buffer vectors{CHUNK * p.stride};
  const Buffer converted{CHUNK * p.stride}, converted_transposed{CHUNK * p.stride};  // to bfloat16
  const Buffer cap_derivatives{CHUNK * PANEL},
      count_ratios{CHUNK * PANEL};  // a panel's: (count, lanes)
  Left left{};
  i64 begin = 0, real = 0;
  float biases[CHUNK], corrections[CHUNK];

 public:
  i64 count = 0;  // with padding, whose logits are −∞

  Chunk(const Plan& plan, const Products& products) : p(plan), products(products) {}

  // The classes id(0) to id(size − 1), with no correction.
  template <class Id>
  void gather(i64 size, Id id) {
    real = size, count = round_up(real, p.multiple);
    const i64 ahead = 2 + 2048 / p.width;
    for (i64 c = -ahead; c < real; c++) {
      if (c + ahead < real) p.expect(id(c + ahead));
      if (c < 0) continue;
      p.fetch(id(c), vectors + c * p.stride, p.padded);
      biases[c] = p.scaled_bias(id(c)), corrections[c] = 0;
    }
    std::fill(vectors + real * p.stride, vectors + count * p.stride, 0.f);
    for (i64 c = real; c < count; c++) biases[c] = 0, corrections[c] = -INFINITY;
    left = products.left(vectors, p.stride, count, p.padded, converted);
  }

  // The group's slots [first, end).
  void gather(i64 group, i64 first, i64 end) {
    begin = first;
    gather(end - first, [&](i64 c) { return p.id(group, first + c); });
    for (i64 c = 0; p.expected_counts && c < real; c++)
      corrections[c] = p.correction(p.expected_counts, group * p.slots + first + c);
    const i64* last = p.excluded + p.exclusions;
    for (const i64* id = std::lower_bound(p.excluded, last, first);
         !p.ids && id < last && in_range(*id - first, real); id++)
      corrections[*id - first] = -INFINITY;
  }

  Left transposed() const {
    return products.left_transposed(vectors, p.stride, p.padded, count, converted_transposed);
  }

  // Writes the corrected logits, (count, lanes), of the panel whose lanes hold `rows`, and each
  // lane's largest. The ratios of counts wait for `exponentiate`, where they need no logarithm.
  void logits(const float* by_feature, const i64* rows, i64 lanes, const i64* hits, float* out,
              float* largest) const {
    products.multiply(left, by_feature, count, lanes, p.padded, out, lanes, false);
    for (i64 i = 0; p.softcap && i < count * lanes; i += LANES) {
      Vec s = load(out + i) * p.scale + biases[i / lanes];
      store(cap_derivatives + i, p.cap(s)), store(out + i, s);
    }
    for (i64 i = 0; hits && i < lanes * p.targets; i++)
      if (in_range(hits[i] - begin, real))
        out[(hits[i] - begin) * lanes + i / p.targets] = -INFINITY;
    float offsets[CHUNK];
    for (i64 c = 0; c < count; c++) offsets[c] = corrections[c] + (p.softcap ? 0 : biases[c]);
    for (i64 j = 0; j < lanes; j += LANES) {
      Vec top = splat(LOWEST), other = top;  // two chains, for speed
      const float scale = p.softcap ? 1 : p.scale;
      for (i64 c = 0, n = count; c < n; c++, std::swap(top, other)) {
        const Vec s = load(out + c * lanes + j) * scale + offsets[c];
        store(out + c * lanes + j, s);
        top = larger(s, top);
      }
      store(largest + j, larger(top, other));
      if (p.count_ratios) read_ratios(rows + j, count_ratios + j, lanes);
    }
  }

  // For a vector of lanes from j on, turns the logits into u / e times the cap's derivative, which
  // is what the gradients need, against a shift. Returns the sum of u / e.
  Vec exponentiate(float* u, i64 lanes, i64 j, Vec shift) const {
    Vec total{};
    const bool has_ratios = p.count_ratios, capped = p.softcap;
    for (i64 i = j, end = count * lanes; i < end; i += lanes) {
      Vec value = exp(load(u + i) - shift);
      if (has_ratios) value *= load(count_ratios + i);
      total += value;
      store(u + i, capped ? value * load(cap_derivatives + i) : value);
    }
    return total;
  }

 private:
  void read_ratios(const i64* rows, float* to, i64 lanes) const {
    float by_row[LANES * CHUNK];
    const i64 padded = round_up(count, LANES);
    for (i64 i = 0; i < LANES; i++)
      copy(by_row + i * CHUNK, p.count_ratios + std::max<i64>(rows[i], 0) * p.slots + begin,
           rows[i] < 0 ? 0 : real, padded);
    transpose(by_row, CHUNK, LANES, padded, to, lanes);
  }
};
