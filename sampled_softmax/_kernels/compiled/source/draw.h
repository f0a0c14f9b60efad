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

inline void tabulate(const Tabulate& args) {
  const bool capped = args.sampling == BERNOULLI || args.sampling == STRATIFIED;
  require(args.samples > 0 && args.classes > (capped ? args.samples : 0),
          "ValueError: m must be in [1, V)");
  parallel(args.clusters, [=](i64 cluster) {
    const double* q = args.q + cluster * args.classes;
    const double scale = capped ? capping_scale(q, args.classes, args.samples) : 1;
    const double times = args.sampling == IID ? args.samples : 1;
    double total = 0, *sums = args.running_sums + cluster * args.classes;
    for (i64 id = 0; id < args.classes; id++) {
      const double e = std::min(scale * q[id], 1.0);
      args.expected[cluster * args.classes + id] = e * times;
      sums[id] = total += args.sampling == BERNOULLI ? -std::log1p(-std::min(e, 1 - 0x1p-53)) : e;
    }
    if (args.sampling != BERNOULLI) sums[args.classes - 1] = INFINITY;  // whatever the rounding
  });
}

// One group's sorted ids. Returns how many, or −1 if the points were too few. Sets `tries`.
inline i64 draw_ids(const Draw& args, const double* sums, const double* uniform, i64* ids,
                    i64& tries) {
  const i64 m = args.samples;
  if (args.sampling == IID) {
    search(sums, args.classes, uniform, m, ids);
    std::sort(ids, ids + m);
    return m;
  }
  std::vector<double> points;
  if (args.sampling == STRATIFIED) {
    points.resize(m);
    for (i64 i = 0; i < m; i++) points[i] = uniform[0] + i;
    search(sums, args.classes, points.data(), m, ids);
    return m;
  }
  if (args.sampling == BERNOULLI) {  // the classes that a Poisson process hits
    double time = 0;
    for (i64 i = 0; i < args.points && (time -= std::log1p(-uniform[i])) < sums[args.classes - 1];
         i++)
      points.push_back(time);
    search(sums, args.classes, points.data(), points.size(), ids);
    return std::unique(ids, ids + points.size()) - ids;
  }
  std::vector<i64> stream(args.points),
      seen(i64(4) << (64 - __builtin_clzll(m)), -1);  // a hash set
  search(sums, args.classes, uniform, args.points, stream.data());
  i64 count = 0;
  for (tries = 0; tries < args.points && count < m; tries++) {
    size_t at = uint64_t(stream[tries]) * 0x9E3779B97F4A7C15 >> 24;
    while (seen[at &= seen.size() - 1] >= 0 && seen[at] != stream[tries]) at++;
    if (seen[at] < 0) ids[count++] = seen[at] = stream[tries];
  }
  std::sort(ids, ids + count);
  return count < m ? -1 : m;
}

inline void draw(Draw& args) {
  require(
      args.classes > 0 && args.clusters > 0 && args.groups > 0 &&
          args.groups % args.clusters == 0 &&
          args.room >= std::max<i64>(1, args.sampling == BERNOULLI ? args.points : args.samples) &&
          args.points >= (args.sampling == IID ? args.samples : 1) &&
          (!args.order || args.padded_rows == round_up(args.rows, args.groups)),
      "ValueError: the sizes of the draw do not fit");
  const i64 size = ceil_div(args.rows, args.groups);
  std::vector<i64> widths(args.groups);
  auto draw_group = [&](i64 group) {
    const i64 cluster = group / (args.groups / args.clusters);
    i64 *ids = args.ids + group * args.room, tries = 0;
    double* counts = args.expected_counts + group * args.room;
    for (i64 row = group * size; !args.order && row < std::min(args.rows, (group + 1) * size);
         row++)
      if (args.targets &&
          in_range(args.target[row * args.targets], args.classes))  // read after the search
        __builtin_prefetch(args.expected + cluster * args.classes + args.target[row * args.targets],
                           0, 2);
    const i64 width = widths[group] = draw_ids(args, args.running_sums + cluster * args.classes,
                                               args.uniform + group * args.points, ids, tries);
    auto expected = [&](i64 id) {
      const double e = args.expected[cluster * args.classes + id];
      return args.sampling == UNIQUE ? -std::expm1(std::log1p(-e) * tries) : e;
    };
    for (i64 i = 0; i < width; i++) counts[i] = expected(ids[i]);
    for (i64 i = 0, first = 0; args.sampling == IID && i < width; i++)
      if (ids[i] != ids[first]) {
        first = i;
      } else if (i > first) {  // a repeated class has all its weight on its first slot
        counts[first] = counts[i] / (i - first + 1);
        counts[i] = INFINITY;
      }
    for (i64 place = group * size; place < (group + 1) * size; place++) {
      const i64 row = args.order ? args.order[place] : place;
      for (i64 i = 0; in_range(row, args.rows) && i < args.targets; i++) {
        const i64 id = args.target[row * args.targets + i];
        require(in_range(id, args.classes), "IndexError: a target is outside [0, V)");
        args.target_expected_counts[row * args.targets + i] = expected(id);
      }
    }
  };
  in_pieces(args.groups, 512 / std::max(args.samples, args.points), [&](i64 first, i64 end) {
    for (i64 group = first; group < end; group++) draw_group(group);
  });
  if (*std::min_element(widths.begin(), widths.end()) < 0) return;
  const i64 width = std::max<i64>(1, *std::max_element(widths.begin(), widths.end()));
  const i64 all = args.sampling == BERNOULLI ? args.rows * args.targets : 0;
  const i64 present = all ? *std::max_element(args.target, args.target + all) : 0;
  for (i64 group = 0; args.sampling == BERNOULLI && group < args.groups; group++)
    for (i64 i = 0, from = group * args.room, to = group * width; i < width; i++) {
      const bool used = i < widths[group];  // an unused slot repeats the last id
      args.ids[to + i] = used ? args.ids[from + i] : i ? args.ids[to + i - 1] : present;
      args.expected_counts[to + i] = used ? args.expected_counts[from + i] : INFINITY;
    }
  args.slots = width;
}
