// Up to CHUNK candidates, gathered from the table, and their logits for a panel of rows.
#pragma once

#include "hits.h"

class Chunk {
  const Plan& plan;
  const Products& products;
  const Buffer fetched{CHUNK * plan.stride};
  const float* vectors = fetched;
  const Buffer converted{CHUNK * plan.stride},
      converted_transposed{CHUNK * plan.stride};  // to bfloat16
  const Buffer cap_derivatives{CHUNK * PANEL};    // a panel's: (count, lanes)
  Left left{};
  i64 begin = 0, real = 0;
  float biases[CHUNK], corrections[CHUNK];

 public:
  i64 count = 0;  // with padding, whose logits are −∞

  Chunk(const Plan& plan, const Products& products) : plan(plan), products(products) {}

  // The classes id(0) to id(size − 1), with no correction.
  template <class Id>
  void gather(i64 size, Id id, float* to = nullptr) {
    to = to ? to : fetched;
    const i64 ahead = 2 + 2048 / plan.width;
    for (i64 c = -ahead; c < size; c++) {
      if (c + ahead < size) plan.expect(id(c + ahead));
      if (c < 0) continue;
      plan.fetch(id(c), to + c * plan.stride, plan.padded);
      biases[c] = plan.scaled_bias(id(c));
      corrections[c] = 0;
    }
    use(to, size);
  }

  // The group's slots [first, end).
  void gather(i64 group, i64 first, i64 end, float* to = nullptr) {
    begin = first;
    if (plan.gathered) {
      const float* from = plan.gathered + (group * plan.slots + first) * plan.stride;
      const float* numbers =
          plan.gathered + plan.groups * plan.slots * plan.stride + 2 * (group * plan.slots + first);
      std::copy_n(numbers, end - first, biases);
      std::copy_n(numbers + end - first, end - first, corrections);
      return use(from, end - first);
    }
    gather(end - first, [&](i64 c) { return plan.id(group, first + c); }, to);
    if (plan.expected_counts) correct(plan.expected_counts + group * plan.slots + first);
    const i64* last = plan.excluded + plan.exclusions;
    for (const i64* id = std::lower_bound(plan.excluded, last, first);
         !plan.ids && id < last && in_range(*id - first, real); id++)
      corrections[*id - first] = -INFINITY;
  }

  // The same, into the place in `all` where `gather` will look for them.
  void gather_into(float* all, i64 group, i64 first, i64 end) {
    gather(group, first, end, all + (group * plan.slots + first) * plan.stride);
    float* numbers =
        all + plan.groups * plan.slots * plan.stride + 2 * (group * plan.slots + first);
    std::copy_n(biases, real, numbers);
    std::copy_n(corrections, real, numbers + real);
  }

  // Asks for the part-th of `parts` shares of the group's next chunk.
  void expect_next(i64 group, i64 part, i64 parts) const {
    const i64 next = begin + real, size = std::min(CHUNK, plan.slots - next);
    for (i64 c = size * part / parts; c < size * (part + 1) / parts; c++)
      plan.gathered ? prefetch(vectors + (real + c) * plan.stride, plan.width)
                    : plan.expect(plan.id(group, next + c));
  }

  Left transposed() const {
    return products.left_transposed(vectors, plan.stride, plan.padded, count, converted_transposed);
  }

  // Writes the corrected logits, (count, lanes), of a panel, and each lane's largest.
  void logits(const float* by_feature, i64 lanes,
              std::pair<const Hits::Entry*, const Hits::Entry*> hits, float* out,
              float* largest) const {
    products.multiply(left, by_feature, count, lanes, plan.padded, out, lanes, false);
    for (i64 i = 0; plan.softcap && i < count * lanes; i += LANES) {
      Vec s = load(out + i) * plan.scale + biases[i / lanes];
      store(cap_derivatives + i, plan.cap(s));
      store(out + i, s);
    }
    for (const Hits::Entry* hit = hits.first; hit < hits.second; hit++)
      if (const i64 c = hit->slot - begin % CHUNK; in_range(c, real))
        out[c * lanes + hit->lane] = -INFINITY;
    float offsets[CHUNK];
    for (i64 c = 0; c < count; c++) offsets[c] = corrections[c] + (plan.softcap ? 0 : biases[c]);
    for (i64 j = 0; j < lanes; j += LANES) {
      Vec top = splat(LOWEST), other = top;  // two chains, for speed
      const float scale = plan.softcap ? 1 : plan.scale;
      for (i64 c = 0, n = count; c < n; c++, std::swap(top, other)) {
        const Vec s = load(out + c * lanes + j) * scale + offsets[c];
        store(out + c * lanes + j, s);
        top = larger(s, top);
      }
      store(largest + j, larger(top, other));
    }
  }

  // For a vector of lanes from j on, turns the logits into u / e times the cap's derivative, which
  // is what the gradients need, against a shift. Returns the sum of u / e. A thinned gradient
  // needs the running sums of u / e instead. `moment` is for Σ u·log u, which gives the entropy.
  Vec exponentiate(float* u, i64 lanes, i64 j, Vec shift, Vec* moment = nullptr) const {
    Vec total{}, of_logs{};
    auto from = [&](i64 c, auto size, bool capped, bool thinned, bool logs) {
      for (const i64 end = count; c + size <= end; c += size) {
        Vec values[size];
        for (i64 i = 0; i < size; i++) values[i] = load(u + (c + i) * lanes + j) - shift;
        exp_each(values);
        for (i64 i = 0, at = c * lanes + j; i < size; i++, at += lanes) {
          const Vec value = values[i];
          total += value;
          if (logs) of_logs += value * larger(load(u + at) - shift, splat(LOWEST));
          store(u + at, thinned ? total : capped ? value * load(cap_derivatives + at) : value);
        }
      }
      return c;
    };
    constexpr std::integral_constant<i64, 4> four;
    auto in_any_case = [&](i64 c, auto size) {
      return from(c, size, plan.softcap, plan.gradient_samples, moment);
    };
    // The commonest cases get loops of their own, without the tests.
    i64 done;
    if (plan.softcap || moment) {
      done = in_any_case(0, four);
    } else if (plan.gradient_samples) {
      done = from(0, four, /*capped=*/false, /*thinned=*/true, /*logs=*/false);
    } else {
      done = from(0, four, /*capped=*/false, /*thinned=*/false, /*logs=*/false);
    }
    in_any_case(done, std::integral_constant<i64, 1>{});
    if (moment) *moment = of_logs;
    return total;
  }

 private:
  void use(const float* from, i64 size) {
    real = size;
    count = round_up(real, plan.multiple);
    vectors = from;
    if (count > real) {
      if (from != fetched) {
        vectors = fetched;
        std::copy_n(from, real * plan.stride, +fetched);
      }
      std::fill(fetched + real * plan.stride, fetched + count * plan.stride, 0.f);
    }
    for (i64 c = real; c < count; c++) {
      biases[c] = 0;
      corrections[c] = -INFINITY;
    }
    left = products.left(vectors, plan.stride, count, plan.padded, converted);
  }

  void correct(const double* counts) {
    float e[CHUNK];
    for (i64 c = 0; c < round_up(real, LANES); c++) e[c] = c < real ? counts[c] : 1;
    float logs[CHUNK];
    for (i64 c = 0; c < real; c += LANES) store(logs + c, log(load(e + c)));
    for (i64 c = 0; c < real; c++)
      corrections[c] = std::isnormal(e[c]) ? -logs[c] : plan.correction(counts, c);
  }
};

// While this lives, the plan's chunks are gathered already, if they are few enough: the vectors as
// they are scored, (G·m, stride), and then each chunk's biases and corrections.
class GatheredSamples {
  const Buffer all;

 public:
  explicit GatheredSamples(Plan& plan)
      : all(plan.gathers_once() * plan.groups * plan.slots * (plan.stride + 2)) {
    if (!plan.gathers_once()) return;
    in_pieces(plan.groups * plan.chunks, 4, [&](i64 first, i64 end) {
      const Products products(plan.arithmetic);
      Chunk chunk(plan, products);
      for (i64 i = first; i < end; i++) {
        const i64 group = i / plan.chunks, slot = i % plan.chunks * CHUNK;
        chunk.gather_into(all, group, slot, std::min(slot + CHUNK, plan.slots));
      }
    });
    plan.gathered = all;
  }
};
