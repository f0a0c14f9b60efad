// Each row's own draws from an inverted index. See plain/index.py for their meaning.
#pragma once

#include "product.h"
#include "runtime.h"
#include "search.h"

// As Index in problem.py.
struct Index {
  const float *centres, *offsets, *masses;
  const int32_t* cells;
  const float* shares;
  const int32_t* members;
  const i64 *running, *starts;
  i64 coarse, fine, width, classes;
};

struct OwnDraw {
  const float* hidden;
  const double *uniform, *expected;  // (2, rows) and (clusters, classes)
  const i64* target;
  const bool* valid;
  const i64 *ids, *order;
  i64 rows, targets, groups, slots, clusters, own;
  i64* own_ids;
  double *own_counts, *target_counts;
  float* discounts;
};

constexpr float FAINTEST = -25;  // of a code's logit under the row's best, so that no sum is 0
constexpr double BELOW_ONE = 1 - 1e-15;
constexpr double CELL_TURN = 0.41421356237309515, REPEAT_TURN = 0.6180339887498949;

// Where in [low, high) the point lies, from 0 to below 1. Anything else, NaN too, becomes one of
// those.
inline double within(double point, double low, double high) {
  return std::min(BELOW_ONE, std::max(0.0, (point - low) / (high - low)));
}

class OwnDrawer {
  static constexpr i64 ROWS = 24;  // in a task
  const Index& x;
  const OwnDraw& d;
  const Panels coarse, fine, masses;
  std::vector<float> offsets;
  std::vector<i64> group_of;

  // A class's r·q(c | h), over its e, is its `ratio` times the row's two factors for its codes.
  struct Filed {
    int32_t coarse, fine;
    float ratio;
  };
  std::vector<Filed> slots;

  // What a task knows of its draws.
  struct Draws {
    std::vector<i64> cell;
    std::vector<double> point;  // in the cell, from 0 to below 1
    std::vector<double> mass;   // r times the row's chance of the cell
  };

 public:
  OwnDrawer(const Index& x, const OwnDraw& d)
      : x(x),
        d(d),
        coarse(x.centres, x.coarse, x.width),
        fine(x.centres + x.coarse * x.width, x.fine, x.width),
        masses(x.masses, x.coarse, x.fine),
        offsets(coarse.columns + fine.columns, -INFINITY),
        group_of(d.rows),
        slots(d.groups * d.slots) {
    require(std::min({x.coarse, x.fine, x.width, x.classes, d.groups, d.clusters, d.own}) > 0 &&
                d.groups % d.clusters == 0,
            "ValueError: the sizes of the draw do not fit");
    std::copy_n(x.offsets, x.coarse, offsets.begin());
    std::copy_n(x.offsets + x.coarse, x.fine, offsets.begin() + coarse.columns);
    for (i64 place = 0, size = ceil_div(d.rows, d.groups); place < size * d.groups; place++)
      if (const i64 row = d.order ? d.order[place] : place; in_range(row, d.rows))
        group_of[row] = place / size;
    in_pieces(slots.size(), 1024, [&](i64 first, i64 end) {
      for (i64 i = first; i < end; i++) slots[i] = filed(d.ids[i], i / d.slots);
    });
  }

  void run() const {
    in_pieces(d.rows, ROWS, [&](i64 first, i64 end) { draw_rows(first, end - first); });
  }

 private:
  const double* expected(i64 group) const {
    return d.expected + group / (d.groups / d.clusters) * x.classes;
  }

  Filed filed(i64 id, i64 group) const {
    require(in_range(id, x.classes) && in_range(x.cells[id], x.coarse * x.fine),
            "IndexError: a class is outside the index");
    const int32_t cell = x.cells[id], fine = x.fine;
    const double e = expected(group)[id];
    return {cell / fine, cell % fine,
            e == 1 ? 0 : float(d.own * x.masses[cell] * x.shares[id] / e)};
  }

  // Logits become exp(logit − the largest).
  static void exponentiate(float* s, const float* offsets, i64 count) {
    Vec top = splat(-INFINITY);
    for (i64 k = 0; k < count; k += LANES) top = larger(load(s + k) + load(offsets + k), top);
    const float shift = highest(top);
    for (i64 k = 0; k < count; k += LANES)
      store(s + k, exp(larger(load(s + k) + load(offsets + k) - shift, splat(FAINTEST))));
  }

  void draw_rows(i64 first, i64 count) const {
    const Products products(FLOAT32);
    const i64 wide = coarse.columns, narrow = fine.columns, r = d.own;
    thread_local Scratch scratch;
    float *a = scratch.get(count * (2 * wide + narrow) + 2 * LANES * narrow), *b = a + count * wide;
    float *beneath = b + count * narrow, *spare = beneath + count * wide;  // Σ_j mass_ij · b_j
    const Left hidden{d.hidden + first * x.width, x.width, 1};
    coarse.multiply(products, hidden, count, a), fine.multiply(products, hidden, count, b);
    for (i64 n = 0; n < count; n++) {
      exponentiate(a + n * wide, offsets.data(), wide);
      exponentiate(b + n * narrow, offsets.data() + wide, narrow);
    }
    masses.multiply(products, {b, narrow, 1}, count, beneath);

    std::vector<double> sums(x.coarse + 1), points(r);
    std::vector<i64> codes(r), cells(r);
    Draws draws{std::vector<i64>(count * r), std::vector<double>(count * r),
                std::vector<double>(count * r)};
    for (i64 n = 0; n < count; n++, a += wide, b += narrow, beneath += wide) {
      double total = 0;
      for (i64 i = 0; i < x.coarse; i++) sums[i + 1] = total += a[i] * beneath[i];
      const double step = total / r * BELOW_ONE, inverse = 1 / total;
      for (i64 k = 0; k < r; k++) points[k] = (d.uniform[first + n] + k) * step;
      search(sums.data() + 1, x.coarse, points.data(), r, codes.data());
      for (i64 k = 0; k < r; k++) points[k] = within(points[k], sums[codes[k]], sums[codes[k] + 1]);
      for (i64 k = 0; k < r; k += LANES)
        pick_fine(b, &codes[k], &points[k], std::min<i64>(LANES, r - k), spare, &cells[k]);
      for (i64 k = 0, repeat = 0; k < r; k++) {
        const i64 cell = cells[k], at = n * r + k;
        const double turns =
            d.uniform[d.rows + first + n] + cell * CELL_TURN + repeat * REPEAT_TURN;
        repeat = k + 1 < r && cells[k + 1] == cell ? repeat + 1 : 0;
        __builtin_prefetch(x.starts + 2 * cell);
        draws.cell[at] = cell, draws.point[at] = turns - i64(turns);
        draws.mass[at] = r * inverse * a[codes[k]] * b[cell - codes[k] * x.fine] * x.masses[cell];
      }
      correct_shared(first + n, a, b, inverse);
    }
    find_classes(first, count, draws);
  }

  // The cells of up to LANES draws, from their coarse codes and their points within those.
  void pick_fine(const float* b, const i64* codes, const double* points, i64 lanes, float* spare,
                 i64* cells) const {
    const i64 narrow = fine.columns;
    float* sums = spare + LANES * narrow;
    for (i64 l = 0; l < LANES; l++)
      copy(spare + l * narrow, x.masses + codes[l < lanes ? l : 0] * x.fine, x.fine, narrow);
    transpose(spare, narrow, LANES, narrow, sums, LANES);
    Vec total{}, point{};
    for (i64 j = 0; j < x.fine; j++)
      store(sums + j * LANES, total += load(sums + j * LANES) * b[j]);
    for (i64 l = 0; l < lanes; l++) point[l] = std::min(points[l], 1 - 2e-7) * total[l];
    Mask js{};
    for (i64 j = 0; j < x.fine - 1; j++) js -= load(sums + j * LANES) <= point;
    for (i64 l = 0; l < lanes; l++) cells[l] = codes[l] * x.fine + js[l];
  }

  // The row's discounts, and its targets' counts.
  void correct_shared(i64 row, const float* a, const float* b, float inverse) const {
    auto ratio = [=](Filed c) { return a[c.coarse] * inverse * b[c.fine] * c.ratio; };
    const Filed* shared = slots.data() + group_of[row] * d.slots;
    float* discounts = d.discounts + row * d.slots;
    for (i64 c = 0; c < d.slots; c++) discounts[c] = 1 / (1 + ratio(shared[c]));
    for (i64 i = row * d.targets; i < (row + 1) * d.targets; i++) {
      const Filed target = filed(d.target[i], group_of[row]);
      d.target_counts[i] = expected(group_of[row])[d.target[i]] * (1 + ratio(target));
    }
  }

  // All of a task's searches go in step, so that their cache misses overlap.
  void find_classes(i64 first, i64 count, const Draws& draws) const {
    const i64 r = d.own, all = count * r;
    std::vector<i64> place(all), size(all);  // of the part of `members` that holds the class
    std::vector<i64> ticket(all);
    std::vector<double> each(all);  // r·q(c | h) for one ticket
    i64* ids = d.own_ids + first * r;
    for (i64 i = 0; i < all; i++) {
      const i64 *start = x.starts + 2 * draws.cell[i], tickets = start[3] - start[1];
      require(0 <= start[0] && start[0] < start[2] && start[2] <= x.classes,
              "ValueError: the index gives mass to a cell that is empty");
      place[i] = start[0], size[i] = start[2] - start[0], each[i] = draws.mass[i] / tickets;
      ticket[i] = start[1] + i64(draws.point[i] * tickets);
      __builtin_prefetch(x.running + place[i] + size[i] / 2);
    }
    for (i64 most = *std::max_element(size.begin(), size.end()); most > 1; most -= most / 2)
      for (i64 i = 0; i < all; i++) {
        const i64 half = size[i] / 2;
        place[i] += half & -i64(x.running[place[i] + half] <= ticket[i]);
        size[i] -= half;
        __builtin_prefetch(size[i] > 1 ? (const void*)(x.running + place[i] + size[i] / 2)
                                       : x.members + place[i]);
      }
    for (i64 i = 0; i < all; i++) {
      require(in_range(ids[i] = x.members[place[i]], x.classes),
              "IndexError: a class is outside the index");
      __builtin_prefetch(d.expected + ids[i]);
    }
    for (i64 n = 0; n < count; n++) {
      const i64 row = first + n;
      const bool* valid = d.valid + row * d.targets;
      const bool real = std::find(valid, valid + d.targets, true) < valid + d.targets;
      const double* shared = expected(group_of[row]);
      for (i64 i = n * r; i < (n + 1) * r; i++) {
        const double e = shared[ids[i]], tickets = x.running[place[i] + 1] - x.running[place[i]];
        d.own_counts[first * r + i] = real && e != 1 ? e + tickets * each[i] : INFINITY;
      }
    }
  }
};
