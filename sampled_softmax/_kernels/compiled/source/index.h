// Draws each row's candidates from an inverted index. See plain/index.py for their meaning.
#pragma once

#include "product.h"
#include "runtime.h"
#include "search.h"

constexpr float MIN_LOGIT = -25;  // of a code's logit under the row's best, so that no sum is 0
constexpr double BELOW_ONE = 1 - 1e-15;
constexpr double CELL_OFFSET = 0.41421356237309515, REPEAT_OFFSET = 0.6180339887498949;

// Where in [low, high) the point lies, from 0 to below 1. Anything else, NaN too, becomes one of
// those.
inline double within(double point, double low, double high) {
  return std::min(BELOW_ONE, std::max(0.0, (point - low) / (high - low)));
}

class RowSampler {
  static constexpr i64 ROWS = 24;  // in a task
  const DrawRows& d;
  const Panels coarse, fine, masses;
  std::vector<float> offsets;
  std::vector<i64> group_of;

  // A class's r·q(c | h), over its e, is its `ratio` times the row's two factors for its codes.
  struct Coded {
    int32_t coarse, fine;
    float ratio;
  };
  std::vector<Coded> slots;

  // What a task knows of its draws.
  struct Draws {
    std::vector<i64> cell;
    std::vector<double> point;  // in the cell, from 0 to below 1
    std::vector<double> mass;   // r times the row's chance of the cell
  };

 public:
  explicit RowSampler(const DrawRows& d)
      : d(d),
        coarse(d.centres, d.coarse, d.width),
        fine(d.centres + d.coarse * d.width, d.fine, d.width),
        masses(d.masses, d.coarse, d.fine),
        offsets(coarse.columns + fine.columns, -INFINITY),
        group_of(d.rows),
        slots(d.groups * d.slots) {
    std::copy_n(d.offsets, d.coarse, offsets.begin());
    std::copy_n(d.offsets + d.coarse, d.fine, offsets.begin() + coarse.columns);
    for (i64 place = 0, size = ceil_div(d.rows, d.groups); place < size * d.groups; place++)
      if (const i64 row = d.order ? d.order[place] : place; in_range(row, d.rows))
        group_of[row] = place / size;
    in_pieces(slots.size(), 1024, [&](i64 first, i64 end) {
      for (i64 i = first; i < end; i++) slots[i] = coded(d.ids[i], i / d.slots);
    });
  }

  void run() const {
    in_pieces(d.rows, ROWS, [&](i64 first, i64 end) { draw_rows(first, end - first); });
  }

 private:
  const double* expected(i64 group) const {
    return d.expected + group / (d.groups / d.clusters) * d.classes;
  }

  Coded coded(i64 id, i64 group) const {
    require(in_range(id, d.classes) && in_range(d.cells[id], d.coarse * d.fine),
            "IndexError: a class is outside the index");
    const int32_t cell = d.cells[id], fine = d.fine;
    const double e = expected(group)[id];
    return {cell / fine, cell % fine,
            e == 1 ? 0 : float(d.row_samples * d.masses[cell] * d.shares[id] / e)};
  }

  // Logits become exp(logit − the largest).
  static void exponentiate(float* s, const float* offsets, i64 count) {
    Vec top = splat(-INFINITY);
    for (i64 k = 0; k < count; k += LANES) top = larger(load(s + k) + load(offsets + k), top);
    const float shift = highest(top);
    for (i64 k = 0; k < count; k += LANES)
      store(s + k, exp(larger(load(s + k) + load(offsets + k) - shift, splat(MIN_LOGIT))));
  }

  void draw_rows(i64 first, i64 count) const {
    const Products products(FLOAT32);
    const i64 wide = coarse.columns, narrow = fine.columns, r = d.row_samples;
    const Buffer of_coarse(count * wide), of_fine(count * narrow), fine_sums(count * wide);
    float *a = of_coarse, *b = of_fine, *beneath = fine_sums;  // the last is Σ_j mass_ij · b_j
    const Left hidden{d.hidden + first * d.width, d.width, 1};
    coarse.multiply(products, hidden, count, a), fine.multiply(products, hidden, count, b);
    for (i64 n = 0; n < count; n++) {
      exponentiate(a + n * wide, offsets.data(), wide);
      exponentiate(b + n * narrow, offsets.data() + wide, narrow);
    }
    masses.multiply(products, {b, narrow, 1}, count, beneath);

    std::vector<double> sums(d.coarse + 1), points(r);
    std::vector<i64> codes(r), cells(r);
    Draws draws{std::vector<i64>(count * r), std::vector<double>(count * r),
                std::vector<double>(count * r)};
    for (i64 n = 0; n < count; n++, a += wide, b += narrow, beneath += wide) {
      double total = 0;
      for (i64 i = 0; i < d.coarse; i++) sums[i + 1] = total += a[i] * beneath[i];
      const double step = total / r * BELOW_ONE, inverse = 1 / total;
      for (i64 k = 0; k < r; k++) points[k] = (d.uniform[first + n] + k) * step;
      search(sums.data() + 1, d.coarse, points.data(), r, codes.data());
      for (i64 k = 0; k < r; k++) points[k] = within(points[k], sums[codes[k]], sums[codes[k] + 1]);
      for (i64 k = 0; k < r; k += LANES)
        pick_fine(b, &codes[k], &points[k], std::min<i64>(LANES, r - k), &cells[k]);
      for (i64 k = 0, repeat = 0; k < r; k++) {
        const i64 cell = cells[k], at = n * r + k;
        const double point =
            d.uniform[d.rows + first + n] + cell * CELL_OFFSET + repeat * REPEAT_OFFSET;
        repeat = k + 1 < r && cells[k + 1] == cell ? repeat + 1 : 0;
        __builtin_prefetch(d.starts + 2 * cell);
        draws.cell[at] = cell, draws.point[at] = point - i64(point);
        draws.mass[at] = r * inverse * a[codes[k]] * b[cell - codes[k] * d.fine] * d.masses[cell];
      }
      correct_shared(first + n, a, b, inverse);
    }
    find_classes(first, count, draws);
  }

  // The cells of up to LANES draws, from their coarse codes and their points within those.
  void pick_fine(const float* b, const i64* codes, const double* points, i64 lanes,
                 i64* cells) const {
    const i64 narrow = fine.columns;
    const Buffer of_lanes(LANES * narrow), sums(LANES * narrow);
    for (i64 l = 0; l < LANES; l++)
      copy(of_lanes + l * narrow, d.masses + codes[l < lanes ? l : 0] * d.fine, d.fine, narrow);
    transpose(of_lanes, narrow, LANES, narrow, sums, LANES);
    Vec total{}, point{};
    for (i64 j = 0; j < d.fine; j++)
      store(sums + j * LANES, total += load(sums + j * LANES) * b[j]);
    for (i64 l = 0; l < lanes; l++) point[l] = std::min(points[l], 1 - 2e-7) * total[l];
    Mask js{};
    for (i64 j = 0; j < d.fine - 1; j++) js -= load(sums + j * LANES) <= point;
    for (i64 l = 0; l < lanes; l++) cells[l] = codes[l] * d.fine + js[l];
  }

  // The row's ratios of counts, and its targets' counts.
  void correct_shared(i64 row, const float* a, const float* b, float inverse) const {
    auto ratio = [=](Coded c) { return a[c.coarse] * inverse * b[c.fine] * c.ratio; };
    const Coded* shared = slots.data() + group_of[row] * d.slots;
    float* count_ratios = d.count_ratios + row * d.slots;
    for (i64 c = 0; c < d.slots; c++) count_ratios[c] = 1 / (1 + ratio(shared[c]));
    for (i64 i = row * d.targets; i < (row + 1) * d.targets; i++) {
      const Coded target = coded(d.target[i], group_of[row]);
      d.target_expected_counts[i] = expected(group_of[row])[d.target[i]] * (1 + ratio(target));
    }
  }

  // All of a task's searches go in step, so that their cache misses overlap.
  void find_classes(i64 first, i64 count, const Draws& draws) const {
    const i64 r = d.row_samples, all = count * r;
    std::vector<i64> place(all), size(all);  // of the part of `members` that holds the class
    std::vector<i64> sought(all);
    std::vector<double> each(all);  // r·q(c | h) for a weight of 1
    i64* ids = d.row_ids + first * r;
    for (i64 i = 0; i < all; i++) {
      const i64 *start = d.starts + 2 * draws.cell[i], weight = start[3] - start[1];
      require(0 <= start[0] && start[0] < start[2] && start[2] <= d.classes,
              "ValueError: the index gives mass to a cell that is empty");
      place[i] = start[0], size[i] = start[2] - start[0], each[i] = draws.mass[i] / weight;
      sought[i] = start[1] + i64(draws.point[i] * weight);
      __builtin_prefetch(d.running_sums + place[i] + size[i] / 2);
    }
    for (i64 most = *std::max_element(size.begin(), size.end()); most > 1; most -= most / 2)
      for (i64 i = 0; i < all; i++) {
        const i64 half = size[i] / 2;
        place[i] += half & -i64(d.running_sums[place[i] + half] <= sought[i]);
        size[i] -= half;
        __builtin_prefetch(size[i] > 1 ? (const void*)(d.running_sums + place[i] + size[i] / 2)
                                       : d.members + place[i]);
      }
    for (i64 i = 0; i < all; i++) {
      require(in_range(ids[i] = d.members[place[i]], d.classes),
              "IndexError: a class is outside the index");
      __builtin_prefetch(d.expected + ids[i]);
    }
    for (i64 n = 0; n < count; n++) {
      const i64 row = first + n;
      const bool* valid = d.valid + row * d.targets;
      const bool real = std::find(valid, valid + d.targets, true) < valid + d.targets;
      const double* shared = expected(group_of[row]);
      for (i64 i = n * r; i < (n + 1) * r; i++) {
        const double e = shared[ids[i]],
                     weight = d.running_sums[place[i] + 1] - d.running_sums[place[i]];
        d.row_expected_counts[first * r + i] = real && e != 1 ? e + weight * each[i] : INFINITY;
      }
    }
  }
};

inline void draw_rows(const DrawRows& d) {
  require(
      std::min({d.coarse, d.fine, d.width, d.classes, d.groups, d.clusters, d.row_samples}) > 0 &&
          d.groups % d.clusters == 0 && d.codes == d.coarse + d.fine &&
          d.class_bounds == d.classes + 1 && d.cell_bounds == d.coarse * d.fine + 1 &&
          (!d.order || d.padded_rows == round_up(d.rows, d.groups)),
      "ValueError: the sizes of the draw do not fit");
  RowSampler(d).run();
}
