// The C interface. Functions that can fail return a message, or null, and never throw.
//
// Shapes: N rows of width d, V classes, T targets and r candidates of its own a row, and G groups
// with m candidates each.
// Python checks that each array has the size that the numbers say, and this side checks every id.

#ifdef __x86_64__
#include <cpuid.h>
#endif
#ifdef __linux__
#include <sys/syscall.h>
#include <unistd.h>
#endif

#include "draw.h"
#include "filing.h"
#include "fused.h"
#include "index.h"
#include "ranking.h"
#include "targets.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// 2 with AVX-512, 1 with AVX2, else 0. Only the portable build is safe to ask.
EXPORT int ss_level() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
              __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"));
#else
  return 0;
#endif
}

// The fastest Arithmetic that bfloat16 autocast can have here.
EXPORT int ss_bfloat16() {
#ifdef __AMX_BF16__
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid_count(7, 1, &a, &b, &c, &d) || !(a >> 5 & 1)) return FLOAT32;
#ifdef __linux__
  __get_cpuid_count(7, 0, &a, &b, &c, &d);  // a process must ask Linux for the tile registers
  if (d >> 22 & 1 && d >> 24 & 1 && !syscall(SYS_arch_prctl, 0x1023, 18)) return BFLOAT16_AMX;
#endif
  if (__builtin_cpu_is("amd")) return BFLOAT16;  // on Intel's, it is no faster than float32
#endif
  return FLOAT32;
}

EXPORT void ss_use_threads(decltype(torch_parallel_for) run,
                           decltype(torch_get_num_threads) count) {
  torch_parallel_for = run, torch_get_num_threads = count;
}

EXPORT const char* ss_mask_targets(const GivenTargets* given, const Targets* out, i64* wrong) {
  return guarded([&] { *wrong = mask_targets(*given, *out); });
}

EXPORT const char* ss_count_targets(const Targets* targets, double* counts) {
  return guarded([&] { count_targets(*targets, counts); });
}

EXPORT const char* ss_tabulate(const double* q, const Table* table) {
  return guarded([&] { tabulate(q, *table); });
}

EXPORT const char* ss_draw(const Table* table, const Draw* d, i64* width) {
  return guarded([&] { *width = draw(*table, *d); });
}

EXPORT const char* ss_file(const Filing* f) {
  return guarded([&] { file(*f); });
}

EXPORT const char* ss_draw_own(const Index* index, const OwnDraw* d) {
  return guarded([&] { OwnDrawer(*index, *d).run(); });
}

EXPORT const char* ss_forward(const Problem* p, const Terms* out) {
  return guarded([&] { forward(*p, *out); });
}

EXPORT const char* ss_backward(const Problem* p, const Terms* terms, const float* grad_rest,
                               const float* grad_logits, const TableGradients* out, i64* count) {
  return guarded([&] { *count = backward(*p, *terms, grad_rest, grad_logits, *out); });
}

EXPORT const char* ss_fused(const Problem* p, const Fused* f, const TableGradients* out,
                            i64* count) {
  return guarded([&] { *count = fused(*p, *f, *out); });
}

EXPORT const char* ss_top(const Problem* p, const Filter* filter, const i64* k, float* logits,
                          i64* ids, float* log_z) {
  return guarded([&] { top(*p, *filter, *k, logits, ids, log_z); });
}

EXPORT const char* ss_rank(const Problem* p, const Filter* filter, i64* ranks) {
  return guarded([&] { rank(*p, *filter, ranks); });
}

EXPORT const char* ss_is_merged(const Rows* rows, i64* answer) {
  return guarded([&] { *answer = rows->merged(); });
}

EXPORT const char* ss_merge(const Rows* in, const Rows* out, i64* count) {
  return guarded([&] { *count = merge(*in, *out); });
}

EXPORT const char* ss_spread(const Rows* rows, float* table) {
  return guarded([&] { spread(*rows, table); });
}

// `sizes` starts with the number of arrays.
EXPORT const char* ss_clip(float* const* arrays, const i64* sizes, const double* most,
                           float* norm) {
  return guarded([&] { *norm = clip(arrays, sizes + 1, sizes[0], *most); });
}

EXPORT const char* ss_update_rows(const Rows* grad, const RowStep* step) {
  return guarded([&] { update_rows(*grad, *step); });
}
