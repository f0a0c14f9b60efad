// A loss's operands, checked, and cut into blocks of rows.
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

// How a class is scored.
struct Scorer : Problem {
  i64 id(i64 group, i64 slot) const { return ids ? ids[group * slots + slot] : slot; }
  bool skips(i64 row) const {
    return !every_row && std::none_of(valid + row * targets, valid + (row + 1) * targets,
                                      [](bool each) { return each; });
  }
  const float* vector(i64 id) const { return weight + id * weight_strides[0]; }

  // What a vector is multiplied by to get length 1, as in F.normalize.
  float unit_factor(const float* x) const {
    return 1 / std::max(std::sqrt(dot(x, x, width)), 1e-12f);
  }

  // From the gradient of x's unit vector to that of x.
  void undo_normalizing(float* grad, const float* x) const {
    const float factor = unit_factor(x);
    blend(grad, factor, x, -dot(grad, x, width) * factor * factor * factor, width);
  }

  // Copies the class's vector as it is scored, and zeros up to `padded`.
  void fetch(i64 id, float* to, i64 padded = 0) const {
    copy(to, vector(id), width, padded, weight_strides[1]);
    if (normalize) blend(to, 0, to, unit_factor(to), width);
  }

  // The same with no copy if none is needed.
  const float* scored(i64 id, float* spare) const {
    if (weight_strides[1] == 1 && !normalize) return vector(id);
    fetch(id, spare);
    return spare;
  }

  void expect(i64 id) const {
    prefetch(vector(id), weight_strides[1] == 1 ? width : 1);
    if (bias) prefetch(bias + id * bias_strides[0], 1);
  }

  float scaled_bias(i64 id) const {
    return bias ? bias[id * bias_strides[0]] / float(temperature) : 0;
  }

  // Caps the logits, and returns the cap's derivative.
  Vec cap(Vec& logits) const {
    const Vec t = tanh(logits * float(1 / softcap));
    logits = t * float(softcap);
    return 1 - t * t;
  }

  // −log e.
  static float correction(const double* counts, i64 index) {
    if (!counts) return 0;
    const float e = counts[index];
    return -(std::isnormal(e) ? std::log(e) : float(std::log((long double)counts[index])));
  }

  // The group's first slot whose id is at least `id`.
  i64 first_slot(i64 group, i64 id) const {
    if (!ids) return std::clamp<i64>(id, 0, slots);
    const i64* sample = ids + group * slots;
    return std::lower_bound(sample, sample + slots, id) - sample;
  }
};

// Rows of one group. `rows` of its `lanes` are in use, and `lane` is the first one's number.
struct Block {
  i64 group, lane, lanes, rows;
};

struct Plan : Scorer {
  i64 multiple;             // see Products
  i64 padded, stride;       // the width as multiplied, and as laid out: 4 kB apart, rows collide
  i64 saved_slots, chunks;  // a panel's saved exponentials are followed by a shift for each chunk
  float scale;              // 1 / temperature
  std::vector<i64> row_in;  // each lane's row, or −1. Rows of padding get no lane
  std::vector<Block> blocks;
  const float* gathered = nullptr;  // see GatheredSamples
  std::vector<SlotMap> slot_maps;   // each group's, if enough ids will be looked up to pay for them

  // `most_saved` bounds a block's saved floats, as far as a panel of lanes allows.
  explicit Plan(const Problem& problem, i64 most_saved = INT64_MAX) : Scorer{problem} {
    if (!groups && !slots) {
      groups = 1;
      slots = classes;
    }  // no sample: every class is a candidate
    check();
    const i64 size = ceil_div(rows, groups);
    if (std::min({size, width, slots}) < 64) arithmetic = FLOAT32;  // converting would cost more
    multiple = Products::multiple(arithmetic);
    const i64 lane_multiple = std::max<i64>(multiple, LANES);
    padded = round_up(width, lane_multiple);
    stride = padded + 16;
    saved_slots = round_up(slots, multiple);
    chunks = ceil_div(slots, CHUNK);
    scale = 1 / temperature;
    for (i64 g = 0; ids && g < groups && size * exclude_in_row > classes / 64 + slots; g++)
      slot_maps.emplace_back(ids + g * slots, slots, classes);
    // Each thread holds a thinned block's. Few rows keep them in the cache, but a sample that is
    // gathered for each block needs many rows to pay for that.
    if (gradient_samples)
      most_saved = gathers_once() ? std::max<i64>(1 << 16, saved_size(32))
                                  : std::max<i64>(1 << 20, slots * width / 6);

    std::vector<i64> counts(groups);
    i64 active = 0;
    row_in.reserve(groups * round_up(size, lane_multiple));
    for (i64 group = 0; group < groups; group++) {
      for (i64 place = group * size; place < (group + 1) * size; place++)
        if (i64 row = order ? order[place] : place; row < rows && !skips(row)) {
          row_in.push_back(row);
          counts[group]++;
        }
      row_in.resize(round_up(row_in.size(), lane_multiple), -1);
      active += counts[group];
    }
    // Blocks are whole panels, and as many as keep the threads evenly busy.
    const i64 most = std::clamp<i64>(most_saved / saved_size(1), PANEL, BLOCK);
    const i64 count = round_up(ceil_div(active + !active, most), threads());
    const i64 each = round_up(ceil_div(active + !active, count), PANEL);
    for (i64 group = 0, lane = 0; group < groups; group++)
      for (i64 left = counts[group]; left > 0; left -= each) {
        const i64 used = std::min(left, each);
        blocks.push_back({group, lane, round_up(used, lane_multiple), used});
        lane += blocks.back().lanes;
      }
  }

  i64 saved_size(i64 lanes) const { return lanes * (saved_slots + chunks); }

  // Whether the samples are small enough to be gathered once for all blocks.
  bool gathers_once() const { return gradient_samples && groups * slots * stride <= 7 << 19; }

 private:
  void check() const {
    require(rows >= 0 && targets >= 0 && std::min({width, classes, groups, slots}) > 0 &&
                (ids || (slots == classes && groups == 1)) && temperature > 0,
            "ValueError: the kernel was given an empty table or sample");
    require(!order || padded_rows == round_up(rows, groups),
            "ValueError: candidates.order must be a permutation of the padded rows");
    for (i64 i = 0; i < rows * targets; i++)
      require(in_range(target[i], classes), "IndexError: a target is outside [0, V)");
    for (i64 group = 0; ids && group < groups; group++) {
      const i64* sample = ids + group * slots;
      require(std::is_sorted(sample, sample + slots), "ValueError: the candidates are not sorted");
      require(sample[0] >= 0 && sample[slots - 1] < classes,
              "IndexError: a candidate is outside [0, V)");
    }
    require(gradient_samples >= 0 && (!gradient_samples || (ids && (offsets || !rows))),
            "ValueError: gradient_samples needs a sample, and an offset for each row");
    require(!gradient_samples || slots < INT32_MAX / PANEL,
            "ValueError: too many candidates for gradient_samples");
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
inline void pack_by_feature(const Plan& plan, const Block& block, const Products& products,
                            float* to) {
  const Buffer rows(LANES * plan.stride);
  each_panel(block.lanes, [&](i64 first, i64 lanes) {
    float* panel = to + first * plan.padded;
    for (i64 lane = 0; lane < lanes; lane += LANES) {
      for (i64 i = 0; i < LANES; i++) {
        const i64 row = plan.row_in[block.lane + first + lane + i];
        copy(rows + i * plan.stride, plan.hidden + std::max<i64>(row, 0) * plan.width,
             row < 0 ? 0 : plan.width, plan.padded);
      }
      transpose(rows, plan.stride, LANES, plan.padded, panel + lane, lanes);
    }
    products.right(panel, plan.padded, lanes, panel);
  });
}

// The same as the right operand of the weight's gradient: for each panel of features, (lanes, it).
inline void pack_by_row(const Plan& plan, const Block& block, const Products& products, float* to) {
  for (i64 start = 0; start < block.lanes; start += 4) {  // a few rows at a time, read in order
    const i64* rows = &plan.row_in[block.lane + start];
    for (i64 i = 4; i < 8 && start + i < block.rows; i++)
      prefetch(plan.hidden + rows[i] * plan.width, plan.width);
    each_panel(plan.padded, [&](i64 first, i64 features) {
      for (i64 i = 0; i < 4; i++)
        copy(to + first * block.lanes + (start + i) * features,
             plan.hidden + std::max<i64>(rows[i], 0) * plan.width + first,
             rows[i] < 0 ? 0 : std::min(features, plan.width - first), features);
    });
  }
  each_panel(plan.padded, [&](i64 first, i64 features) {
    products.right(to + first * block.lanes, block.lanes, features, to + first * block.lanes);
  });
}
