// The four samplings. Given the same uniform points they draw what plain/draw.py draws.
#pragma once

#include <functional>

#include "runtime.h"
#include "search.h"

enum Sampling : i64 { IID, UNIQUE, BERNOULLI, STRATIFIED };

// The λ for which Σ min(1, λq) = m: see capping_scale in plain/draw.py.
inline double capping_scale(const double* q, i64 classes, i64 m) {
  std::vector<double> top(q, q + m);
  const std::greater<> order;
  std::make_heap(top.begin(), top.end(), order);
  double rest = 0, scale = 0, floor = top[0];
  for (i64 id = m; id < classes; id++) {
    rest += std::min(q[id], floor);
    if (q[id] <= floor) continue;
    std::pop_heap(top.begin(), top.end(), order);
    top.back() = q[id];
    std::push_heap(top.begin(), top.end(), order);
    floor = top[0];
  }
  std::sort(top.begin(), top.end());
  for (i64 j = 0; j < m; j++) scale = std::max(scale, (j + 1) / (rest += top[j]));
  return scale;
}

inline void tabulate(const Tabulate& t) {
  const bool capped = t.sampling == BERNOULLI || t.sampling == STRATIFIED;
  require(t.samples > 0 && t.classes > (capped ? t.samples : 0), "ValueError: m must be in [1, V)");
  parallel(t.clusters, [=](i64 cluster) {
    const double* q = t.q + cluster * t.classes;
    const double scale = capped ? capping_scale(q, t.classes, t.samples) : 1;
    const double times = t.sampling == IID ? t.samples : 1;
    double total = 0, *sums = t.running_sums + cluster * t.classes;
    for (i64 id = 0; id < t.classes; id++) {
      const double e = std::min(scale * q[id], 1.0);
      t.expected[cluster * t.classes + id] = e * times;
      sums[id] = total += t.sampling == BERNOULLI ? -std::log1p(-std::min(e, 1 - 0x1p-53)) : e;
    }
    if (t.sampling != BERNOULLI) sums[t.classes - 1] = INFINITY;  // whatever the rounding
  });
}

// One group's sorted ids. Returns how many, or −1 if the points were too few. Sets `tries`.
inline i64 draw_ids(const Draw& d, const double* sums, const double* uniform, i64* ids,
                    i64& tries) {
  const i64 m = d.samples;
  if (d.sampling == IID) {
    search(sums, d.classes, uniform, m, ids);
    return std::sort(ids, ids + m), m;
  }
  std::vector<double> points;
  if (d.sampling == STRATIFIED) {
    points.resize(m);
    for (i64 i = 0; i < m; i++) points[i] = uniform[0] + i;
    return search(sums, d.classes, points.data(), m, ids), m;
  }
  if (d.sampling == BERNOULLI) {  // the classes that a Poisson process hits
    double time = 0;
    for (i64 i = 0; i < d.points && (time -= std::log1p(-uniform[i])) < sums[d.classes - 1]; i++)
      points.push_back(time);
    search(sums, d.classes, points.data(), points.size(), ids);
    return std::unique(ids, ids + points.size()) - ids;
  }
  std::vector<i64> stream(d.points), seen(i64(4) << (64 - __builtin_clzll(m)), -1);  // a hash set
  search(sums, d.classes, uniform, d.points, stream.data());
  i64 count = 0;
  for (tries = 0; tries < d.points && count < m; tries++) {
    size_t at = uint64_t(stream[tries]) * 0x9E3779B97F4A7C15 >> 24;
    while (seen[at &= seen.size() - 1] >= 0 && seen[at] != stream[tries]) at++;
    if (seen[at] < 0) ids[count++] = seen[at] = stream[tries];
  }
  std::sort(ids, ids + count);
  return count < m ? -1 : m;
}

inline void draw(Draw& d) {
  require(d.classes > 0 && d.clusters > 0 && d.groups > 0 && d.groups % d.clusters == 0 &&
              d.room >= std::max<i64>(1, d.sampling == BERNOULLI ? d.points : d.samples) &&
              d.points >= (d.sampling == IID ? d.samples : 1) &&
              (!d.order || d.padded_rows == round_up(d.rows, d.groups)),
          "ValueError: the sizes of the draw do not fit");
  const i64 size = ceil_div(d.rows, d.groups);
  std::vector<i64> widths(d.groups);
  auto draw_group = [&](i64 group) {
    const i64 cluster = group / (d.groups / d.clusters);
    i64 *ids = d.ids + group * d.room, tries = 0;
    double* counts = d.expected_counts + group * d.room;
    for (i64 row = group * size; !d.order && row < std::min(d.rows, (group + 1) * size); row++)
      if (d.targets && in_range(d.target[row * d.targets], d.classes))  // read after the search
        __builtin_prefetch(d.expected + cluster * d.classes + d.target[row * d.targets], 0, 2);
    const i64 width = widths[group] =
        draw_ids(d, d.running_sums + cluster * d.classes, d.uniform + group * d.points, ids, tries);
    auto expected = [&](i64 id) {
      const double e = d.expected[cluster * d.classes + id];
      return d.sampling == UNIQUE ? -std::expm1(std::log1p(-e) * tries) : e;
    };
    for (i64 i = 0; i < width; i++) counts[i] = expected(ids[i]);
    for (i64 i = 0, first = 0; d.sampling == IID && i < width; i++)
      if (ids[i] != ids[first]) {
        first = i;
      } else if (i > first) {  // a repeated class has all its weight on its first slot
        counts[first] = counts[i] / (i - first + 1), counts[i] = INFINITY;
      }
    for (i64 place = group * size; place < (group + 1) * size; place++) {
      const i64 row = d.order ? d.order[place] : place;
      for (i64 i = 0; in_range(row, d.rows) && i < d.targets; i++) {
        const i64 id = d.target[row * d.targets + i];
        require(in_range(id, d.classes), "IndexError: a target is outside [0, V)");
        d.target_expected_counts[row * d.targets + i] = expected(id);
      }
    }
  };
  in_pieces(d.groups, 512 / std::max(d.samples, d.points), [&](i64 first, i64 end) {
    for (i64 group = first; group < end; group++) draw_group(group);
  });
  if (*std::min_element(widths.begin(), widths.end()) < 0) return;
  const i64 width = std::max<i64>(1, *std::max_element(widths.begin(), widths.end()));
  const i64 all = d.sampling == BERNOULLI ? d.rows * d.targets : 0;
  const i64 present = all ? *std::max_element(d.target, d.target + all) : 0;
  for (i64 group = 0; d.sampling == BERNOULLI && group < d.groups; group++)
    for (i64 i = 0, from = group * d.room, to = group * width; i < width; i++) {
      const bool used = i < widths[group];  // an unused slot repeats the last id
      d.ids[to + i] = used ? d.ids[from + i] : i ? d.ids[to + i - 1] : present;
      d.expected_counts[to + i] = used ? d.expected_counts[from + i] : INFINITY;
    }
  d.slots = width;
}
