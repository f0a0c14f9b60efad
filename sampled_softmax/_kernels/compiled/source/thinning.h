// Thinning: k evenly spaced points on each row's softmax over its candidates carry its gradient.
//
// The line has a stretch for each chunk of shared candidates, and then one for each row candidate.
// A point finds its stretch, and in a chunk its candidate, by the running sums that the sweep left.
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
  const Plan& p;
  const Swept swept;
  const i64 places = p.gradient_samples, tops = swept.statistics ? 1 : 0, k = places - tops;
  const i64 stretches = p.chunks + p.row_samples;
  std::vector<double> ends = std::vector<double>(stretches + 1), points = std::vector<double>(k);
  std::vector<i64> found = std::vector<i64>(k), slots = std::vector<i64>(places);
  struct Search {  // of a vector of points, each within a chunk
    Mask slots, last;
    Vec sought;
  };
  std::vector<Search> searches = std::vector<Search>(ceil_div(k, LANES));
  WeightedRows vectors{PANEL * places, p.width};
  const Buffer lengths{p.chunks * PANEL};
  const Buffer spare{p.weight_strides[1] == 1 ? 0 : PANEL * places * p.width};

 public:
  Thinning(const Plan& plan, Swept swept) : p(plan), swept(swept) {}

  // `saved` starts at this block. `row_shares` are the row candidates' shares of each row's sum.
  // Also writes the gradient of log_sum with respect to the hidden states, if `swept` has room.
  void keep(const Block& block, float* saved, const float* row_shares, Kept kept) {
    float* const gradient = swept.gradient;
    each_panel(block.lanes, [&](i64 first, i64 lanes) {
      float* panel = saved + p.saved_size(first);
      const i64 *rows = &p.row_in[block.lane + first], count = std::min(lanes, block.rows - first);
      float top_shares[PANEL] = {};
      for (i64 lane = 0; tops && lane < count; lane++)
        top_shares[lane] = take_out_top(panel + lane, lanes, rows[lane]);
      measure_chunks(panel, lanes, rows, swept.log_sum);
      i64 listed[PANEL];
      vectors.clear();
      for (i64 lane = 0; lane < count; lane++) {
        choose(panel + lane, lanes, lengths + lane, top_shares[lane], block.group, rows[lane],
               row_shares, kept);
        weigh(block.group, rows[lane], kept), listed[lane] = vectors.size();
      }
      for (i64 lane = 0; gradient && lane < count; lane++)
        vectors.sum(gradient + rows[lane] * p.width, false, listed[lane]);
    });
  }

 private:
  i64 size_of(i64 chunk) const { return std::min(CHUNK, p.slots - chunk * CHUNK); }

  // Takes the likeliest class out of one lane's running sums, and returns its share of the sum.
  float take_out_top(float* sums, i64 lanes, i64 row) const {
    const i64 slot = swept.statistics[row].top_slot, chunk = slot / CHUNK;
    const float before = slot % CHUNK ? sums[(slot - 1) * lanes] : 0, after = sums[slot * lanes];
    for (i64 c = slot; c < chunk * CHUNK + size_of(chunk); c++)
      sums[c * lanes] = before + (sums[c * lanes] - after);
    const float shift = sums[(p.saved_slots + chunk) * lanes];
    return (after - before) * std::exp(shift - swept.log_sum[row]);
  }

  // Each chunk's share of its row's sum, (chunks, lanes).
  void measure_chunks(const float* panel, i64 lanes, const i64* rows, const float* log_sum) {
    float log_sums[PANEL];
    for (i64 i = 0; i < lanes; i++) log_sums[i] = rows[i] < 0 ? -LOWEST : log_sum[rows[i]];
    for (i64 chunk = 0; chunk < p.chunks; chunk++)
      for (i64 j = 0; j < lanes; j += LANES) {
        const Vec total = load(panel + (chunk * CHUNK + size_of(chunk) - 1) * lanes + j);
        const Vec shift = load(panel + (p.saved_slots + chunk) * lanes + j);
        store(lengths + chunk * lanes + j, total * exp(shift - load(log_sums + j)));
      }
  }

  // `sums` and `shares` are one lane's, so their entries lie `lanes` apart.
  void choose(const float* sums, i64 lanes, const float* shares, float top_share, i64 group,
              i64 row, const float* row_shares, Kept kept) {
    i64* ids = kept.ids + row * places;
    float* weights = kept.weights + row * places;
    double total = 0;
    for (i64 i = 0; i < p.chunks; i++) ends[i + 1] = total += shares[i * lanes];
    for (i64 i = 0; i < p.row_samples; i++)
      ends[p.chunks + i + 1] = total += row_shares[row * p.row_samples + i];
    std::fill_n(ids, places, -1), std::fill_n(weights, places, 0.f);
    const double whole = total + top_share;  // 1, but for log_sum's rounding
    if (whole == 0) return;
    if (!std::isfinite(whole)) {  // an overflow must reach the gradients
      ids[0] = p.id(group, 0), weights[0] = NAN, slots[0] = 0;
      return;
    }
    if (tops) {
      slots[0] = swept.statistics[row].top_slot;
      ids[0] = p.id(group, slots[0]);
      weights[0] = top_share / whole;
    }
    if (total == 0) return;
    const double spacing = total / k * (1 - 0x1p-50);
    for (i64 j = 0; j < k; j++) points[j] = (j + p.offsets[row]) * spacing;
    search(ends.data() + 1, stretches, points.data(), k, found.data());

    // The points in chunks come first. Their searches go in step, so that cache misses overlap.
    const i64 shared =
        std::partition_point(found.begin(), found.end(), [&](i64 i) { return i < p.chunks; }) -
        found.begin();
    const i64 used = ceil_div(shared, LANES);
    for (i64 j = 0; j < used * LANES; j++) {
      const i64 point = std::min(j, shared - 1), chunk = found[point];
      Search& s = searches[j / LANES];
      s.slots[j % LANES] = chunk * CHUNK;
      s.sought[j % LANES] = float(points[point] - ends[chunk]) / shares[chunk * lanes];
    }
    const int step = lanes, final = p.slots - 1, size = CHUNK;
    for (Search* s = searches.data(); s < searches.data() + used; s++) {
      s->last = s->slots + (size - 1) < final ? s->slots + (size - 1) : Mask{} + final;
      s->sought = -larger(-s->sought, splat(0x1p-23f - 1)) * gather(sums, s->last * step);
    }
    for (int n = size; n > 1; n -= n / 2)
      for (Search* s = searches.data(); s < searches.data() + used; s++) {
        const Mask middle = s->slots + (n / 2 - 1) < s->last ? s->slots + (n / 2 - 1) : s->last;
        s->slots += (gather(sums, middle * step) <= s->sought) & (n / 2);
      }

    const float share = float(total / whole) / k;
    for (i64 j = 0, at = tops - 1, last = -1, run = 0; j < k; j++) {
      const Search& s = searches[j / LANES];
      const i64 slot = j < shared ? std::min(s.slots[j % LANES], s.last[j % LANES]) : -1;
      const i64 id =
          j < shared ? p.id(group, slot) : p.row_ids[row * p.row_samples + found[j] - p.chunks];
      if (kept.points) kept.points[row * places + tops + j] = id;
      at += id != last, run = id != last ? j : run;
      slots[at] = slot;
      ids[at] = last = id, weights[at] = (j + 1 - run) * share;
    }
  }

  // Multiplies a row's weights by the cap's derivatives, and lists its kept vectors.
  void weigh(i64 group, i64 row, Kept kept) {
    const i64* ids = kept.ids + row * places;
    float* weights = kept.weights + row * places;
    for (i64 j = 0; j < places && ids[j] >= 0; j++) {
      const bool is_gathered = p.gathered && slots[j] >= 0;
      const float* vector =
          is_gathered ? p.gathered + (group * p.slots + slots[j]) * p.stride : p.vector(ids[j]);
      if (!is_gathered && p.weight_strides[1] != 1) {
        float* contiguous = spare + vectors.size() * p.width;
        copy(contiguous, vector, p.width, 0, p.weight_strides[1]), vector = contiguous;
      }
      const float factor = (p.normalize && !is_gathered ? p.unit_factor(vector) : 1) * p.scale;
      if (p.softcap) {
        Vec logit =
            splat(dot(p.hidden + row * p.width, vector, p.width) * factor + p.scaled_bias(ids[j]));
        weights[j] *= p.cap(logit)[0];
      }
      vectors.list(vector, weights[j] * factor);
    }
  }
};
