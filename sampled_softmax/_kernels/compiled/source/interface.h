// The arguments of every call from Python. ss_update_rows takes an UpdateRows, and so on.
//
//   TENSOR(T, name, a, b)   a tensor whose shape sets, or must match, the sizes a and b. The last
//                           size counts all further dimensions too. It is contiguous, and is copied
//                           to be so if T is const
//   OPTIONAL(T, name, ...)  the same, or null
//   STRIDED(T, name, ...)   one that is read as it lies, by `name_strides`
//   SIZE(a)                 a size of the tensors above it, or else a number if that is given, or 0
//   NUMBER(T, name)         a number, with None for 0
//
// Python passes its records' fields as they are. One that is missing here, or that is not given, is
// an error. Shapes and dtypes are checked as they are read, and ids where they are used. The
// records of the same names in _kernels/records.py say what the fields mean.
#pragma once

#include "arguments.h"

struct RunningSums {
  TENSOR(double, running_sums, clusters, classes);
  TENSOR(double, expected, clusters, classes);
  i64 SIZE(clusters), SIZE(classes), SIZE(samples);
  NUMBER(i64, sampling);  // a Sampling
};

struct Tabulate : RunningSums {
  TENSOR(const double, q, clusters, classes);
};

struct Draw : RunningSums {
  TENSOR(const double, uniform, groups, points);
  TENSOR(const i64, target, rows, targets);
  OPTIONAL(const i64, order, padded_rows);
  TENSOR(i64, ids, groups, room);
  TENSOR(double, expected_counts, groups, room);
  TENSOR(double, target_expected_counts, rows, targets);
  i64 SIZE(groups), SIZE(points), SIZE(rows), SIZE(targets), SIZE(padded_rows), SIZE(room);
  // The result: the two (groups, room) hold (groups, slots). It is 0 if it needs more points.
  i64 slots = 0;
};

struct Problem {
  TENSOR(const float, hidden, rows, width);
  TENSOR(const i64, target, rows, targets);
  TENSOR(const bool, valid, rows, targets);
  STRIDED(const float, weight, /*optional=*/false, classes, width);
  STRIDED(const float, bias, /*optional=*/true, classes);
  OPTIONAL(const i64, excluded, exclusions);
  OPTIONAL(const i64, hits, rows, targets);
  OPTIONAL(const i64, left_out, rows, left_out_in_row);
  OPTIONAL(const i64, ids, groups, slots);
  OPTIONAL(const double, expected_counts, groups, slots);
  OPTIONAL(const double, target_expected_counts, rows, targets);
  OPTIONAL(const i64, order, padded_rows);
  OPTIONAL(const i64, row_ids, rows, row_samples);
  OPTIONAL(const double, row_expected_counts, rows, row_samples);
  OPTIONAL(const float, count_ratios, rows, slots);
  OPTIONAL(const double, offsets, rows);
  i64 SIZE(rows), SIZE(width), SIZE(classes), SIZE(targets), SIZE(groups), SIZE(slots),
      SIZE(row_samples), SIZE(exclusions), SIZE(padded_rows), SIZE(gradient_samples),
      SIZE(left_out_in_row);
  NUMBER(double, temperature);
  NUMBER(double, softcap);  // 0 for no cap
  NUMBER(i64, normalize);
  NUMBER(i64, every_row);
  NUMBER(i64, arithmetic);  // an Arithmetic
};

struct Saved {
  TENSOR(float, log_sum, rows);
  OPTIONAL(float, cap_derivatives, rows, targets);
  OPTIONAL(float, row_weights, rows, row_samples);
  OPTIONAL(i64, kept_ids, rows, gradient_samples);
  OPTIONAL(float, kept_weights, rows, gradient_samples);
  OPTIONAL(float, exponentials, exponentials_size);
  i64 SIZE(exponentials_size);
};

struct Forward : Problem, Saved {
  TENSOR(float, target_logits, rows, targets);
  OPTIONAL(float, log_sum_gradient, rows, width);
  OPTIONAL(float, target_gradients, rows, targets, width);
};

struct Statistics : Forward {
  TENSOR(float, entropy, rows);
  TENSOR(float, top_logits, rows);
  TENSOR(i64, top_ids, rows);
  TENSOR(float, rest, rows);
  OPTIONAL(i64, points, rows, gradient_samples);
};

// For a sample, a row for each distinct class, in order. Without one, a row for every class, as
// the weight's also has if it is `dense`.
struct TableGradients {
  OPTIONAL(i64, distinct_ids, 1, room);
  TENSOR(float, grad_weight, weight_room, width);
  TENSOR(float, grad_bias, room);
  i64 SIZE(room), SIZE(weight_room);
  NUMBER(i64, dense);
  i64 distinct = 0;  // the result: how many rows were written
};

struct Backward : Problem, Saved, TableGradients {
  TENSOR(const float, grad_log_sum, rows);
  TENSOR(const float, grad_target_logits, rows, targets);
};

struct Fused : Problem, TableGradients {
  OPTIONAL(const float, loss_weights, rows);
  TENSOR(float, loss, 1);
  TENSOR(float, grad_hidden, rows, width);
  NUMBER(i64, target_joins);
  NUMBER(i64, mean);
};

struct Filter {
  OPTIONAL(const bool, offered, classes);
  OPTIONAL(const i64, exclude, rows, excluded_in_row);
  i64 SIZE(excluded_in_row);
};

struct Top : Problem, Filter {
  TENSOR(float, top_logits, rows, k);
  TENSOR(i64, top_ids, rows, k);
  TENSOR(float, log_z, rows);
  i64 SIZE(k);
};

struct Rank : Problem, Filter {
  TENSOR(i64, ranks, rows);
};

struct SparseRows {
  TENSOR(const i64, ids, 1, count);
  TENSOR(const float, values, count, width);
  i64 SIZE(count), SIZE(width), SIZE(classes);
};

struct Merge : SparseRows {
  TENSOR(i64, distinct_ids, 1, count);
  TENSOR(float, sums, count, width);
  i64 distinct = 0;  // the result
};

struct Spread : SparseRows {
  TENSOR(float, dense, classes, width);
};

struct UpdateRows : SparseRows {
  TENSOR(float, table, classes, width);
  TENSOR(float, moments, classes, moment_width);
  TENSOR(i64, last_step, classes);
  TENSOR(i64, steps, 1);
  i64 SIZE(moment_width);
  NUMBER(double, lr);
  NUMBER(double, beta2);
  NUMBER(double, eps);
  NUMBER(double, decay);
  NUMBER(double, shrink);
};

struct Norm {
  TENSOR(const i64, arrays, count, 2);
  TENSOR(float, norm, 1);
  i64 SIZE(count);
};

struct AssignCells {
  TENSOR(const float, vectors, count, width);
  TENSOR(const float, weights, count);
  TENSOR(const float, probes, codes_and_mean, width);
  TENSOR(const float, lengths, coarse);
  TENSOR(const float, overlaps, coarse, fine);
  TENSOR(float, sums, codes, width);
  TENSOR(float, loads, coarse, fine);
  TENSOR(i64, cells, count);
  TENSOR(float, mean_products, count);
  i64 SIZE(count), SIZE(width), SIZE(coarse), SIZE(fine), SIZE(codes), SIZE(codes_and_mean);
};

struct Index {
  TENSOR(const float, centres, codes, width);
  TENSOR(const float, offsets, codes);
  TENSOR(const float, masses, coarse, fine);
  TENSOR(const int32_t, cells, classes);
  TENSOR(const float, shares, classes);
  TENSOR(const int32_t, members, classes);
  TENSOR(const i64, running_sums, class_bounds);
  TENSOR(const i64, starts, cell_bounds, 2);
  i64 SIZE(coarse), SIZE(fine), SIZE(codes), SIZE(width), SIZE(classes), SIZE(class_bounds),
      SIZE(cell_bounds);
};

struct DrawRows : Index {
  TENSOR(const float, hidden, rows, width);
  TENSOR(const i64, target, rows, targets);
  TENSOR(const bool, valid, rows, targets);
  TENSOR(const double, uniform, 2, rows);
  TENSOR(const double, expected, clusters, classes);
  TENSOR(const i64, ids, groups, slots);
  OPTIONAL(const i64, order, padded_rows);
  TENSOR(i64, row_ids, rows, row_samples);
  TENSOR(double, row_expected_counts, rows, row_samples);
  TENSOR(double, target_expected_counts, rows, targets);
  TENSOR(float, count_ratios, rows, slots);
  i64 SIZE(rows), SIZE(targets), SIZE(groups), SIZE(slots), SIZE(clusters), SIZE(row_samples),
      SIZE(padded_rows);
};
