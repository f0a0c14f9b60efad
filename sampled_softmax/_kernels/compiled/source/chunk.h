// Up to CHUNK candidates, gathered from the table, and their logits for a panel of rows.
#pragma once

#include "hits.h"

class Chunk {
  const Plan& p;
  const Products& products;
  const Buffer fetched{CHUNK * p.stride};
  const float* vectors = fetched;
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
  void gather(i64 size, Id id, float* to = nullptr) {
    to = to ? to : fetched;
    const i64 ahead = 2 + 2048 / p.width;
    for (i64 c = -ahead; c < size; c++) {
      if (c + ahead < size) p.expect(id(c + ahead));
      if (c < 0) continue;
      p.fetch(id(c), to + c * p.stride, p.padded);
      biases[c] = p.scaled_bias(id(c)), corrections[c] = 0;
    }
    use(to, size);
  }

  // The group's slots [first, end).
  void gather(i64 group, i64 first, i64 end, float* to = nullptr) {
    begin = first;
    if (p.gathered) {
      const float* from = p.gathered + (group * p.slots + first) * p.stride;
      const float* numbers =
          p.gathered + p.groups * p.slots * p.stride + 2 * (group * p.slots + first);
      std::copy_n(numbers, end - first, biases),
          std::copy_n(numbers + end - first, end - first, corrections);
      return use(from, end - first);
    }
    gather(end - first, [&](i64 c) { return p.id(group, first + c); }, to);
    if (p.expected_counts) correct(p.expected_counts + group * p.slots + first);
    const i64* last = p.excluded + p.exclusions;
    for (const i64* id = std::lower_bound(p.excluded, last, first);
         !p.ids && id < last && in_range(*id - first, real); id++)
      corrections[*id - first] = -INFINITY;
  }

  // The same, into the place in `all` where `gather` will look for them.
  void gather_into(float* all, i64 group, i64 first, i64 end) {
    gather(group, first, end, all + (group * p.slots + first) * p.stride);
    float* numbers = all + p.groups * p.slots * p.stride + 2 * (group * p.slots + first);
    std::copy_n(biases, real, numbers), std::copy_n(corrections, real, numbers + real);
  }

  // Asks for the part-th of `parts` shares of the group's next chunk.
  void expect_next(i64 group, i64 part, i64 parts) const {
    const i64 next = begin + real, size = std::min(CHUNK, p.slots - next);
    for (i64 c = size * part / parts; c < size * (part + 1) / parts; c++)
      p.gathered ? prefetch(vectors + (real + c) * p.stride, p.width)
                 : p.expect(p.id(group, next + c));
  }

  Left transposed() const {
    return products.left_transposed(vectors, p.stride, p.padded, count, converted_transposed);
  }

  // Writes the corrected logits, (count, lanes), of the panel whose lanes hold `rows`, and each
  // lane's largest. The ratios of counts wait for `exponentiate`, where they need no logarithm.
  void logits(const float* by_feature, const i64* rows, i64 lanes,
              std::pair<const Hits::Entry*, const Hits::Entry*> hits, float* out,
              float* largest) const {
    products.multiply(left, by_feature, count, lanes, p.padded, out, lanes, false);
    for (i64 i = 0; p.softcap && i < count * lanes; i += LANES) {
      Vec s = load(out + i) * p.scale + biases[i / lanes];
      store(cap_derivatives + i, p.cap(s)), store(out + i, s);
    }
    for (const Hits::Entry* hit = hits.first; hit < hits.second; hit++)
      if (const i64 c = hit->slot - begin % CHUNK; in_range(c, real))
        out[c * lanes + hit->lane] = -INFINITY;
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
  // is what the gradients need, against a shift. Returns the sum of u / e. A thinned gradient
  // needs the running sums of u / e instead. `moment` is for Σ u·log u, which gives the entropy.
  Vec exponentiate(float* u, i64 lanes, i64 j, Vec shift, Vec* moment = nullptr) const {
    Vec total{}, of_logs{};
    auto from = [&](i64 c, auto size, bool has_ratios, bool capped, bool thinned, bool logs) {
      for (const i64 end = count; c + size <= end; c += size) {
        Vec values[size];
        for (i64 i = 0; i < size; i++) values[i] = load(u + (c + i) * lanes + j) - shift;
        exp_each(values);
        for (i64 i = 0, at = c * lanes + j; i < size; i++, at += lanes) {
          const Vec value = has_ratios ? values[i] * load(count_ratios + at) : values[i];
          total += value;
          if (logs) of_logs += value * larger(load(u + at) - shift, splat(LOWEST));
          store(u + at, thinned ? total : capped ? value * load(cap_derivatives + at) : value);
        }
      }
      return c;
    };
    constexpr std::integral_constant<i64, 4> four;
    auto in_any_case = [&](i64 c, auto size) {
      return from(c, size, p.count_ratios, p.softcap, p.gradient_samples, moment);
    };
    const i64 done = p.count_ratios || p.softcap || moment ? in_any_case(0, four)
                     : p.gradient_samples ? from(0, four, false, false, true, false)
                                          : from(0, four, false, false, false, false);
    in_any_case(done, std::integral_constant<i64, 1>{});
    if (moment) *moment = of_logs;
    return total;
  }

 private:
  void use(const float* from, i64 size) {
    real = size, count = round_up(real, p.multiple), vectors = from;
    if (count > real) {
      if (from != fetched) vectors = fetched, std::copy_n(from, real * p.stride, +fetched);
      std::fill(fetched + real * p.stride, fetched + count * p.stride, 0.f);
    }
    for (i64 c = real; c < count; c++) biases[c] = 0, corrections[c] = -INFINITY;
    left = products.left(vectors, p.stride, count, p.padded, converted);
  }

  void correct(const double* counts) {
    float e[CHUNK];
    for (i64 c = 0; c < round_up(real, LANES); c++) e[c] = c < real ? counts[c] : 1;
    float logs[CHUNK];
    for (i64 c = 0; c < real; c += LANES) store(logs + c, log(load(e + c)));
    for (i64 c = 0; c < real; c++)
      corrections[c] = std::isnormal(e[c]) ? -logs[c] : p.correction(counts, c);
  }

  void read_ratios(const i64* rows, float* to, i64 lanes) const {
    float by_row[LANES * CHUNK];
    const i64 padded = round_up(count, LANES);
    for (i64 i = 0; i < LANES; i++)
      copy(by_row + i * CHUNK, p.count_ratios + std::max<i64>(rows[i], 0) * p.slots + begin,
           rows[i] < 0 ? 0 : real, padded);
    transpose(by_row, CHUNK, LANES, padded, to, lanes);
  }
};

// While this lives, the plan's chunks are gathered already, if they are few enough: the vectors as
// they are scored, (G·m, stride), and then each chunk's biases and corrections.
class GatheredSamples {
  const Buffer all;

 public:
  explicit GatheredSamples(Plan& p) : all(p.gathers_once() * p.groups * p.slots * (p.stride + 2)) {
    if (!p.gathers_once()) return;
    in_pieces(p.groups * p.chunks, 4, [&](i64 first, i64 end) {
      const Products products(p.arithmetic);
      Chunk chunk(p, products);
      for (i64 i = first; i < end; i++) {
        const i64 group = i / p.chunks, slot = i % p.chunks * CHUNK;
        chunk.gather_into(all, group, slot, std::min(slot + CHUNK, p.slots));
      }
    });
    p.gathered = all;
  }
};
