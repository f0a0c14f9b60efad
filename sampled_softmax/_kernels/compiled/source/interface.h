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
  OPTIONAL(const i64, exclude, rows, exclude_in_row);
  OPTIONAL(const i64, ids, groups, slots);
  OPTIONAL(const double, expected_counts, groups, slots);
  OPTIONAL(const double, target_expected_counts, rows, targets);
  OPTIONAL(const i64, order, padded_rows);
  OPTIONAL(const double, offsets, rows);
  i64 SIZE(rows), SIZE(width), SIZE(classes), SIZE(targets), SIZE(groups), SIZE(slots),
      SIZE(exclusions), SIZE(padded_rows), SIZE(gradient_samples), SIZE(exclude_in_row);
  NUMBER(double, temperature);
  NUMBER(double, softcap);  // 0 for no cap
  NUMBER(i64, normalize);
  NUMBER(i64, every_row);
  NUMBER(i64, arithmetic);  // an Arithmetic
};

struct Saved {
  TENSOR(float, log_sum, rows);
  OPTIONAL(float, cap_derivatives, rows, targets);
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
  NUMBER(i64, includes_target);
  NUMBER(i64, mean);
};

// The problem is the student's.
struct Divergence : Problem {
  TENSOR(const float, teacher_hidden, rows, teacher_width);
  STRIDED(const float, teacher_weight, /*optional=*/false, classes, teacher_width);
  STRIDED(const float, teacher_bias, /*optional=*/true, classes);
  TENSOR(float, values, rows);
  TENSOR(float, student_entropy, rows);
  TENSOR(float, teacher_entropy, rows);
  OPTIONAL(i64, kept_ids, rows, places);
  OPTIONAL(float, kept_weights, rows, places);
  i64 SIZE(teacher_width), SIZE(places);
  NUMBER(double, teacher_temperature);
  NUMBER(double, teacher_softcap);
  NUMBER(double, beta);
};

struct Filter {
  OPTIONAL(const bool, offered, classes);
  OPTIONAL(const i64, withheld, rows, withheld_in_row);
  i64 SIZE(withheld_in_row);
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

struct Coalesce : SparseRows {
  TENSOR(i64, distinct_ids, 1, count);
  TENSOR(float, sums, count, width);
  i64 distinct = 0;  // the result
};

struct ToDense : SparseRows {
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
