// A loss's operands, checked, and cut into blocks of rows and chunks of candidates.
//
// A row sits in a lane. Logits are held candidates × lanes, a panel of lanes at a time, so that
// a row's maximum and sum are plain vector operations.
#pragma once

#include "product.h"
#include "runtime.h"
#include "search.h"

constexpr float LOWEST = -1e30f;  // stands for the log of an empty sum
constexpr i64 CHUNK = 96;         // candidates that are gathered and multiplied together
constexpr i64 BLOCK = 256;        // the most rows that share one gathering

// As Problem in problem.py, which says what the fields mean. Only weight and bias have strides.
struct Problem {
  i64 rows, width, classes, targets, groups, slots;  // N, d, V, T, G, m
  const float* hidden;
  const i64* target;
  const bool* valid;
  const double* target_counts;
  const i64 *left_out, *ids;
  const double* counts;
  const i64* order;
  const float *weight, *bias;
  i64 weight_row, weight_step, bias_step;
  double temperature;
  i64 every_row;
  Arithmetic arithmetic;

  i64 id(i64 group, i64 slot) const { return ids ? ids[group * slots + slot] : slot; }
  bool skips(i64 row) const {
    return !every_row && std::none_of(valid + row * targets, valid + (row + 1) * targets,
                                      [](bool each) { return each; });
  }
  const float* vector(i64 id) const { return weight + id * weight_row; }

  // The class's vector, valid until the thread's next call.
  const float* contiguous(i64 id) const {
    if (weight_step == 1) return vector(id);
    thread_local Scratch scratch;
    float* gathered = scratch.get(width);
    return copy(gathered, vector(id), width, 0, weight_step), gathered;
  }

  void expect(i64 id) const {
    prefetch(vector(id), weight_step == 1 ? width : 1);
    if (bias) prefetch(bias + id * bias_step, 1);
  }

  // What is added to h·w / temperature: the bias, and the correction −log e.
  float offset(i64 id, const double* counts, i64 index) const {
    float scaled = bias ? bias[id * bias_step] / float(temperature) : 0;
    if (!counts) return scaled;
    float e = counts[index];
    return scaled - (std::isnormal(e) ? std::log(e) : float(std::log(counts[index])));
  }

  // The group's first slot whose id is at least `id`.
  i64 first_slot(i64 group, i64 id) const {
    if (!ids) return std::clamp<i64>(id, 0, slots);
    const i64* own = ids + group * slots;
    return std::lower_bound(own, own + slots, id) - own;
  }
};

// Rows of one group. `rows` of its `lanes` are in use, and `lane` is the first one's number.
struct Block {
  i64 group, lane, lanes, rows;
};

struct Plan : Problem {
  i64 multiple;             // see Products
  i64 padded, stride;       // the width as multiplied, and as laid out: 4 kB apart, rows collide
  i64 kept_slots, chunks;   // a panel's kept exponentials are followed by a shift for each chunk
  float scale;              // 1 / temperature
  std::vector<i64> row_in;  // each lane's row, or −1. Rows of padding get no lane
  std::vector<Block> blocks;

  // `most_kept` bounds a block's kept floats, as far as a panel of lanes allows.
  explicit Plan(const Problem& problem, i64 most_kept = INT64_MAX) : Problem(problem) {
    check();
    const i64 size = ceil_div(rows, groups);
    if (std::min({size, width, slots}) < 64) arithmetic = FLOAT32;  // converting would cost more
    multiple = Products::multiple(arithmetic);
    const i64 lane_multiple = std::max<i64>(multiple, LANES);
    padded = round_up(width, lane_multiple), stride = padded + 16;
    kept_slots = round_up(slots, multiple), chunks = ceil_div(slots, CHUNK);
    scale = 1 / temperature;

    std::vector<i64> counts(groups);
    i64 active = 0;
    row_in.reserve(groups * round_up(size, lane_multiple));
    for (i64 group = 0; group < groups; group++) {
      for (i64 place = group * size; place < (group + 1) * size; place++)
        if (i64 row = order ? order[place] : place; row < rows && !skips(row))
          row_in.push_back(row), counts[group]++;
      row_in.resize(round_up(row_in.size(), lane_multiple), -1);
      active += counts[group];
    }
    // Blocks are whole panels, and as many as keep the threads evenly busy.
    const i64 most = std::clamp<i64>(most_kept / kept_size(1), PANEL, BLOCK);
    const i64 count = round_up(ceil_div(active + !active, most), threads());
    const i64 each = round_up(ceil_div(active + !active, count), PANEL);
    for (i64 group = 0, lane = 0; group < groups; group++)
      for (i64 left = counts[group]; left > 0; left -= each) {
        const i64 used = std::min(left, each);
        blocks.push_back({group, lane, round_up(used, lane_multiple), used});
        lane += blocks.back().lanes;
      }
  }

  i64 kept_size(i64 lanes) const { return lanes * (kept_slots + chunks); }

 private:
  void check() const {
    require(rows >= 0 && targets >= 0 && std::min({width, classes, groups, slots}) > 0 &&
                (ids || (slots == classes && groups == 1)) && temperature > 0,
            "ValueError: the kernel was given an empty table or sample");
    require(weight && (hidden || !rows), "RuntimeError: the weight or the input has no memory");
    for (i64 i = 0; i < rows * targets; i++)
      require(in_range(target[i], classes), "IndexError: a target is outside [0, V)");
    for (i64 group = 0; ids && group < groups; group++) {
      const i64* own = ids + group * slots;
      require(std::is_sorted(own, own + slots), "ValueError: the candidates are not sorted");
      require(own[0] >= 0 && own[slots - 1] < classes, "IndexError: a candidate is outside [0, V)");
    }
    std::vector<bool> seen(order ? round_up(rows, groups) : 0);
    for (size_t i = 0; i < seen.size(); seen[order[i++]] = true)
      require(in_range(order[i], seen.size()) && !seen[order[i]],
              "ValueError: candidates.order must be a permutation of the padded rows");
  }
};

// Calls visit(first lane, width) for each of the block's panels.
template <class Visit>
inline void each_panel(i64 lanes, Visit visit) {
  for (i64 first = 0; first < lanes; first += PANEL)
    visit(first, std::min<i64>(PANEL, lanes - first));
}

// A block's hidden states as the right operand of the logits: for each panel, (padded, lanes).
inline void pack_by_feature(const Plan& p, const Block& block, const Products& products,
                            float* to) {
  thread_local Scratch scratch;
  float* rows = scratch.get(LANES * p.stride);
  each_panel(block.lanes, [&](i64 first, i64 lanes) {
    float* panel = to + first * p.padded;
    for (i64 lane = 0; lane < lanes; lane += LANES) {
      for (i64 i = 0; i < LANES; i++) {
        const i64 row = p.row_in[block.lane + first + lane + i];
        copy(rows + i * p.stride, p.hidden + std::max<i64>(row, 0) * p.width, row < 0 ? 0 : p.width,
             p.padded);
      }
      transpose(rows, p.stride, LANES, p.padded, panel + lane, lanes);
    }
    products.right(panel, p.padded, lanes, panel);
  });
}

// The same as the right operand of the weight's gradient: for each panel of features, (lanes, it).
inline void pack_by_row(const Plan& p, const Block& block, const Products& products, float* to) {
  for (i64 start = 0; start < block.lanes; start += 4) {  // a few rows at a time, read in order
    const i64* rows = &p.row_in[block.lane + start];
    for (i64 i = 4; i < 8 && start + i < block.rows; i++)
      prefetch(p.hidden + rows[i] * p.width, p.width);
    each_panel(p.padded, [&](i64 first, i64 features) {
      for (i64 i = 0; i < 4; i++)
        copy(to + first * block.lanes + (start + i) * features,
             p.hidden + std::max<i64>(rows[i], 0) * p.width + first,
             rows[i] < 0 ? 0 : std::min(features, p.width - first), features);
    });
  }
  each_panel(p.padded, [&](i64 first, i64 features) {
    products.right(to + first * block.lanes, block.lanes, features, to + first * block.lanes);
  });
}

// For each lane, the slots that its row leaves out of its sum: `targets` of them, −1 for none.
inline void find_hits(const Plan& p, const Block& block, i64* hits) {
  const i64 count = p.left_out ? block.rows * p.targets : 0;
  std::vector<i64> sought(count);
  for (i64 lane = 0; p.left_out && lane < block.rows; lane++)
    std::copy_n(p.left_out + p.row_in[block.lane + lane] * p.targets, p.targets,
                sought.data() + lane * p.targets);
  if (p.ids)
    search(p.ids + block.group * p.slots, p.slots, sought.data(), count, hits, std::less{});
  for (i64 i = 0; i < count; i++) {
    const i64 slot = p.ids ? hits[i] : sought[i];
    hits[i] = in_range(slot, p.slots) && p.id(block.group, slot) == sought[i] ? slot : -1;
  }
  std::fill(hits + count, hits + block.lanes * p.targets, -1);
}

// Up to CHUNK of a group's candidates, gathered from the table.
class Chunk {
  const Plan& p;
  const Products& products;
  float *vectors, *spare;
  Left left{};
  i64 begin = 0, real = 0;
  float offsets[CHUNK];

 public:
  i64 count = 0;  // with padding, whose logits are −∞

  Chunk(const Plan& plan, const Products& products) : p(plan), products(products) {
    thread_local Scratch scratch;
    vectors = scratch.get(3 * CHUNK * p.stride), spare = vectors + CHUNK * p.stride;
  }

  void gather(i64 group, i64 first, i64 end) {
    begin = first, real = end - first, count = round_up(real, p.multiple);
    const i64 ahead = 2 + 2048 / p.width;
    for (i64 c = -ahead; c < real; c++) {
      if (c + ahead < real) p.expect(p.id(group, first + c + ahead));
      if (c < 0) continue;
      const i64 id = p.id(group, first + c);
      copy(vectors + c * p.stride, p.vector(id), p.width, p.padded, p.weight_step);
      offsets[c] = p.offset(id, p.counts, group * p.slots + first + c);
    }
    std::fill(vectors + real * p.stride, vectors + count * p.stride, 0.f);
    std::fill(offsets + real, offsets + count, -INFINITY);
    left = products.left(vectors, p.stride, count, p.padded, spare);
  }

  Left transposed() const {
    return products.left_transposed(vectors, p.stride, p.padded, count, spare + CHUNK * p.stride);
  }

  // Writes a panel's corrected logits, (count, lanes), and each lane's largest.
  void logits(const float* by_feature, i64 lanes, const i64* hits, float* out,
              float* largest) const {
    products.multiply(left, by_feature, count, lanes, p.padded, out, lanes, false);
    for (i64 i = 0; i < lanes * p.targets; i++)
      if (in_range(hits[i] - begin, real))
        out[(hits[i] - begin) * lanes + i / p.targets] = -INFINITY;
    for (i64 j = 0; j < lanes; j += LANES) {
      Vec top = splat(LOWEST), other = top;  // two chains, for speed
      const float scale = p.scale;
      for (i64 c = 0, n = count; c < n; c++, std::swap(top, other)) {
        const Vec s = load(out + c * lanes + j) * scale + offsets[c];
        store(out + c * lanes + j, s);
        top = larger(s, top);
      }
      store(largest + j, larger(top, other));
    }
  }
};
