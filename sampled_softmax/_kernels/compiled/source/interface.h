// The schema of every call from Python. ss_update_rows takes an UpdateRows, and so on.
//
// schema.py reads this file, so a field keeps to one of these forms:
//   i64 a, b;                              numbers, which are 0 unless they are given or are sizes
//   const float* name;  // (a, b)          a contiguous tensor, whose shape sets or must match a, b
//   const float* name;  // (a, b) or null  the same, if it is given
// A shape's last size counts all further dimensions too. A tensor with a field `name_strides`
// need not be contiguous. Python checks shapes and dtypes, and this side checks every id.
// The records of the same names in _kernels/records.py say what the fields mean.
#pragma once

#include <cstdint>

using i64 = int64_t;

struct RunningSums {
  i64 clusters, classes, samples;
  i64 sampling;          // a Sampling
  double* running_sums;  // (clusters, classes)
  double* expected;      // (clusters, classes)
};

struct Tabulate : RunningSums {
  const double* q;  // (clusters, classes)
};

struct Draw : RunningSums {
  i64 groups, points, rows, targets, padded_rows, room;
  const double* uniform;           // (groups, points)
  const i64* target;               // (rows, targets)
  const i64* order;                // (padded_rows) or null
  i64* ids;                        // (groups, room)
  double* expected_counts;         // (groups, room)
  double* target_expected_counts;  // (rows, targets)
  i64 slots;  // the result: the two (groups, room) hold (groups, slots). 0 if it needs more points
};

struct Problem {
  i64 rows, width, classes, targets, groups, slots, row_samples, exclusions, padded_rows;
  const float* hidden;                   // (rows, width)
  const i64* target;                     // (rows, targets)
  const bool* valid;                     // (rows, targets)
  const float* weight;                   // (classes, width)
  const float* bias;                     // (classes) or null
  const i64* excluded;                   // (exclusions) or null
  const i64* hits;                       // (rows, targets) or null
  const i64* ids;                        // (groups, slots) or null
  const double* expected_counts;         // (groups, slots) or null
  const double* target_expected_counts;  // (rows, targets) or null
  const i64* order;                      // (padded_rows) or null
  const i64* row_ids;                    // (rows, row_samples) or null
  const double* row_expected_counts;     // (rows, row_samples) or null
  const float* count_ratios;             // (rows, slots) or null
  i64 weight_strides[2], bias_strides[1];
  double temperature, softcap;  // 0 for no cap
  i64 normalize, every_row;
  i64 arithmetic;  // an Arithmetic
};

struct Saved {
  i64 exponentials_size;
  float* log_sum;          // (rows)
  float* cap_derivatives;  // (rows, targets) or null
  float* row_weights;      // (rows, row_samples) or null
  float* exponentials;     // (exponentials_size) or null
};

struct Forward : Problem, Saved {
  float* target_logits;     // (rows, targets)
  float* log_sum_gradient;  // (rows, width) or null
  float* target_gradients;  // (rows, targets, width) or null
};

// For a sample, a row for each distinct class, in order. Without one, a row for every class.
struct TableGradients {
  i64 room;
  i64* distinct_ids;   // (1, room) or null
  float* grad_weight;  // (room, width)
  float* grad_bias;    // (room)
  i64 distinct;        // the result: how many rows were written
};

struct Backward : Problem, Saved, TableGradients {
  const float* grad_log_sum;        // (rows)
  const float* grad_target_logits;  // (rows, targets)
};

struct Fused : Problem, TableGradients {
  i64 target_joins, mean;
  const float* loss_weights;  // (rows) or null
  float* loss;                // (1)
  float* grad_hidden;         // (rows, width)
};

struct Filter {
  i64 excluded_in_row;
  const bool* offered;  // (classes) or null
  const i64* exclude;   // (rows, excluded_in_row) or null
};

struct Top : Problem, Filter {
  i64 k;
  float* top_logits;  // (rows, k)
  i64* top_ids;       // (rows, k)
  float* log_z;       // (rows)
};

struct Rank : Problem, Filter {
  i64* ranks;  // (rows)
};

struct SparseRows {
  i64 count, width, classes;
  const i64* ids;       // (1, count)
  const float* values;  // (count, width)
};

struct Merge : SparseRows {
  i64* distinct_ids;  // (1, count)
  float* sums;        // (count, width)
  i64 distinct;       // the result
};

struct Spread : SparseRows {
  float* dense;  // (classes, width)
};

struct UpdateRows : SparseRows {
  i64 moment_width;
  float* table;    // (classes, width)
  float* moments;  // (classes, moment_width)
  i64* last_step;  // (classes)
  i64* steps;      // (1)
  double lr, beta2, eps, decay, shrink;
};

struct Norm {
  i64 count;
  const i64* arrays;  // (count, 2)
  float* norm;        // (1)
};

struct AssignCells {
  i64 count, width, coarse, fine, codes, codes_and_mean;
  const float* vectors;   // (count, width)
  const float* weights;   // (count)
  const float* probes;    // (codes_and_mean, width)
  const float* lengths;   // (coarse)
  const float* overlaps;  // (coarse, fine)
  float* sums;            // (codes, width)
  float* loads;           // (coarse, fine)
  i64* cells;             // (count)
  float* mean_products;   // (count)
};

struct Index {
  i64 coarse, fine, codes, width, classes, class_bounds, cell_bounds;
  const float* centres;     // (codes, width)
  const float* offsets;     // (codes)
  const float* masses;      // (coarse, fine)
  const int32_t* cells;     // (classes)
  const float* shares;      // (classes)
  const int32_t* members;   // (classes)
  const i64* running_sums;  // (class_bounds)
  const i64* starts;        // (cell_bounds, 2)
};

struct DrawRows : Index {
  i64 rows, targets, groups, slots, clusters, row_samples, padded_rows;
  const float* hidden;             // (rows, width)
  const i64* target;               // (rows, targets)
  const bool* valid;               // (rows, targets)
  const double* uniform;           // (2, rows)
  const double* expected;          // (clusters, classes)
  const i64* ids;                  // (groups, slots)
  const i64* order;                // (padded_rows) or null
  i64* row_ids;                    // (rows, row_samples)
  double* row_expected_counts;     // (rows, row_samples)
  double* target_expected_counts;  // (rows, targets)
  float* count_ratios;             // (rows, slots)
};
