// Thinning: k evenly spaced points on each row's softmax over its candidates carry its gradient.
//
// A point finds its chunk of candidates, and then its candidate, by the running sums that the sweep
// left.
//
// If the sweep found each row's likeliest class, that takes the first of the row's places, with its
// exact share, and the points are laid on the rest.
#pragma once

#include "by_row.h"
#include "weighted_rows.h"

// The classes that rows keep, in `gradient_samples` places each. A class that several points hit is
// kept once, with all their weight, and −1 fills the places left over. A weight includes the cap's
// derivative.
struct Kept {
  i64* ids;
  float* weights;
  i64* points = nullptr;  // if they are wanted: the class at each point, with repeats
};

class Thinning {
  const Plan& plan;
  const Swept swept;
  const i64 places = plan.gradient_samples, tops = swept.statistics ? 1 : 0, k = places - tops;
  std::vector<double> ends = std::vector<double>(plan.chunks + 1), points = std::vector<double>(k);
  std::vector<i64> found = std::vector<i64>(k), slots = std::vector<i64>(places);
  struct Search {  // of a vector of points, each within a chunk
    Mask slots, last;
    Vec sought;
  };
  std::vector<Search> searches = std::vector<Search>(ceil_div(k, LANES));
  WeightedRows vectors{PANEL * places, plan.width};
  const Buffer lengths{plan.chunks * PANEL};
  const Buffer spare{plan.weight_strides[1] == 1 ? 0 : PANEL * places * plan.width};

 public:
  Thinning(const Plan& plan, Swept swept) : plan(plan), swept(swept) {}

  // `saved` starts at this block. Also writes the gradient of log_sum with respect to the hidden
  // states, if `swept` has room.
  void keep(const Block& block, float* saved, Kept kept) {
    float* const gradient = swept.gradient;
    each_panel(block.lanes, [&](i64 first, i64 lanes) {
      float* panel = saved + plan.saved_size(first);
      const i64 *rows = &plan.row_in[block.lane + first],
                count = std::min(lanes, block.rows - first);
      float top_shares[PANEL] = {};
      for (i64 lane = 0; tops && lane < count; lane++)
        top_shares[lane] = take_out_top(panel + lane, lanes, rows[lane]);
      measure_chunks(panel, lanes, rows, swept.log_sum);
      i64 listed[PANEL];
      vectors.clear();
      for (i64 lane = 0; lane < count; lane++) {
        choose(panel + lane, lanes, lengths + lane, top_shares[lane], block.group, rows[lane],
               kept);
        weigh(block.group, rows[lane], kept);
        listed[lane] = vectors.size();
      }
      for (i64 lane = 0; gradient && lane < count; lane++)
        vectors.sum(gradient + rows[lane] * plan.width, false, listed[lane]);
    });
  }

 private:
  i64 size_of(i64 chunk) const { return std::min(CHUNK, plan.slots - chunk * CHUNK); }

  // Takes the likeliest class out of one lane's running sums, and returns its share of the sum.
  float take_out_top(float* sums, i64 lanes, i64 row) const {
    const i64 slot = swept.statistics[row].top_slot, chunk = slot / CHUNK;
    const float before = slot % CHUNK ? sums[(slot - 1) * lanes] : 0, after = sums[slot * lanes];
    for (i64 c = slot; c < chunk * CHUNK + size_of(chunk); c++)
      sums[c * lanes] = before + (sums[c * lanes] - after);
    const float shift = sums[(plan.saved_slots + chunk) * lanes];
    return (after - before) * std::exp(shift - swept.log_sum[row]);
  }

  // Each chunk's share of its row's sum, (chunks, lanes).
  void measure_chunks(const float* panel, i64 lanes, const i64* rows, const float* log_sum) {
    float log_sums[PANEL];
    for (i64 i = 0; i < lanes; i++) log_sums[i] = rows[i] < 0 ? -LOWEST : log_sum[rows[i]];
    for (i64 chunk = 0; chunk < plan.chunks; chunk++)
      for (i64 j = 0; j < lanes; j += LANES) {
        const Vec total = load(panel + (chunk * CHUNK + size_of(chunk) - 1) * lanes + j);
        const Vec shift = load(panel + (plan.saved_slots + chunk) * lanes + j);
        store(lengths + chunk * lanes + j, total * exp(shift - load(log_sums + j)));
      }
  }

  // `sums` and `shares` are one lane's, so their entries lie `lanes` apart.
  void choose(const float* sums, i64 lanes, const float* shares, float top_share, i64 group,
              i64 row, Kept kept) {
    i64* ids = kept.ids + row * places;
    float* weights = kept.weights + row * places;
    double total = 0;
    for (i64 i = 0; i < plan.chunks; i++) ends[i + 1] = total += shares[i * lanes];
    std::fill_n(ids, places, -1);
    std::fill_n(weights, places, 0.f);
    const double whole = total + top_share;  // 1, but for log_sum's rounding
    if (whole == 0) return;
    if (!std::isfinite(whole)) {  // an overflow must reach the gradients
      ids[0] = plan.id(group, 0);
      weights[0] = NAN;
      slots[0] = 0;
      return;
    }
    if (tops) {
      slots[0] = swept.statistics[row].top_slot;
      ids[0] = plan.id(group, slots[0]);
      weights[0] = top_share / whole;
    }
    if (total == 0) return;
    const double spacing = total / k * (1 - 0x1p-50);
    for (i64 j = 0; j < k; j++) points[j] = (j + plan.offsets[row]) * spacing;
    search(ends.data() + 1, plan.chunks, points.data(), k, found.data());

    find_slots(sums, lanes, shares);

    // The slots rise, so a repeated class's points are side by side.
    const float share = float(total / whole) / k;
    i64 place = tops - 1, last_id = -1, first_of_run = 0;
    for (i64 j = 0; j < k; j++) {
      const Search& search = searches[j / LANES];
      const i64 slot = std::min(search.slots[j % LANES], search.last[j % LANES]);
      const i64 id = plan.id(group, slot);
      if (kept.points) kept.points[row * places + tops + j] = id;
      place += id != last_id;
      first_of_run = id != last_id ? j : first_of_run;
      last_id = id;
      slots[place] = slot;
      ids[place] = id;
      weights[place] = (j + 1 - first_of_run) * share;
    }
  }

  // Each point's slot within the chunk that it has found. The binary searches go in step, so that
  // their cache misses overlap.
  void find_slots(const float* sums, i64 lanes, const float* shares) {
    for (i64 j = 0; j < round_up(k, LANES); j++) {
      const i64 point = std::min(j, k - 1), chunk = found[point];
      Search& search = searches[j / LANES];
      search.slots[j % LANES] = chunk * CHUNK;
      search.sought[j % LANES] = float(points[point] - ends[chunk]) / shares[chunk * lanes];
    }
    const int step = lanes, final = plan.slots - 1, size = CHUNK;
    const Vec below_one = splat(1 - 0x1p-23f);
    for (Search& search : searches) {
      const Mask end = search.slots + (size - 1);
      search.last = end < final ? end : Mask{} + final;
      search.sought = -larger(-search.sought, -below_one) * gather(sums, search.last * step);
    }
    for (int n = size; n > 1; n -= n / 2)
      for (Search& search : searches) {
        Mask middle = search.slots + (n / 2 - 1);
        middle = middle < search.last ? middle : search.last;
        search.slots += (gather(sums, middle * step) <= search.sought) & (n / 2);
      }
  }

  // Multiplies a row's weights by the cap's derivatives, and lists its kept vectors.
  void weigh(i64 group, i64 row, Kept kept) {
    const i64* ids = kept.ids + row * places;
    float* weights = kept.weights + row * places;
    for (i64 j = 0; j < places && ids[j] >= 0; j++) {
      const bool is_gathered = plan.gathered;
      const float* vector = is_gathered
                                ? plan.gathered + (group * plan.slots + slots[j]) * plan.stride
                                : plan.vector(ids[j]);
      if (!is_gathered && plan.weight_strides[1] != 1) {
        float* contiguous = spare + vectors.size() * plan.width;
        copy(contiguous, vector, plan.width, 0, plan.weight_strides[1]);
        vector = contiguous;
      }
      const float factor =
          (plan.normalize && !is_gathered ? plan.unit_factor(vector) : 1) * plan.scale;
      if (plan.softcap) {
        Vec logit = splat(dot(plan.hidden + row * plan.width, vector, plan.width) * factor +
                          plan.scaled_bias(ids[j]));
        weights[j] *= plan.cap(logit)[0];
      }
      vectors.list(vector, weights[j] * factor);
    }
  }
};
