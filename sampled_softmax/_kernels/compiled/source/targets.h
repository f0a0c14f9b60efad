// A batch's targets: checking and counting them.
#pragma once

#include "runtime.h"

struct Targets {
  i64* ids;
  bool* valid;
  i64 count, classes;
};

struct GivenTargets {
  const i64* ids;
  i64 ignore_index;
};

// Returns how many are out of range.
inline i64 mask_targets(GivenTargets given, Targets out) {
  i64 wrong = 0;
  for (i64 i = 0; i < out.count; i++) {
    const i64 id = given.ids[i];
    const bool valid = id != given.ignore_index;
    out.valid[i] = valid, out.ids[i] = valid ? id : 0;
    wrong += valid && !in_range(id, out.classes);
  }
  return wrong;
}

inline void count_targets(Targets t, double* counts) {
  for (i64 i = 0; i < t.count; i++)
    require(in_range(t.ids[i], t.classes), "IndexError: a target is outside [0, V)");
  for (i64 i = 0; i < t.count; i++) counts[t.ids[i]] += t.valid[i];
}
