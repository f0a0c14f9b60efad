// Vectors of floats, as wide as the target's registers, on the compiler's own vector types.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

#include "interface.h"

// LANES floats make a vector, and PANEL floats a row of the matrix product's register tile.
#if defined(__AVX512F__)
constexpr int LANES = 16, PANEL = 64;
#elif defined(__AVX2__)
constexpr int LANES = 8, PANEL = 16;
#elif defined(__aarch64__)
constexpr int LANES = 4, PANEL = 16;
#else
constexpr int LANES = 4, PANEL = 8;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));
typedef int32_t Mask __attribute__((vector_size(4 * LANES)));

inline i64 ceil_div(i64 a, i64 b) { return (a + b - 1) / b; }
inline i64 round_up(i64 a, i64 b) { return ceil_div(a, b) * b; }

// In long double, since exp, log and pow on doubles would need glibc 2.29, which torch does not.
inline double exp_of_double(long double x) { return std::exp(x); }
inline double log_of_double(long double x) { return std::log(x); }

inline Vec load(const float* from) {
  Vec v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
inline void store(float* to, Vec v) { std::memcpy(to, &v, sizeof v); }
template <int... I>
inline Vec splat(float x, std::integer_sequence<int, I...>) {
  return Vec{((void)I, x)...};
}
inline Vec splat(float x) { return splat(x, std::make_integer_sequence<int, LANES>{}); }
// b if either is NaN.
inline Vec larger(Vec a, Vec b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  return __builtin_ia32_maxps256(a, b);  // GCC compares and blends if one is a constant
#else
  return a > b ? a : b;
#endif
}

inline Vec gather(const float* from, Mask indices) {
  Vec v;
  for (int i = 0; i < LANES; i++) v[i] = from[indices[i]];
  return v;
}

// The first (HALF = 0) or second halves of a and b, interleaved.
template <int HALF, int... I>
inline Vec zip(Vec a, Vec b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (HALF * LANES / 2 + I / 2 + I % 2 * LANES)...);
#else
  return __builtin_shuffle(a, b, Mask{(HALF * LANES / 2 + I / 2 + I % 2 * LANES)...});
#endif
}
template <int HALF>
inline Vec zip(Vec a, Vec b) {
  return zip<HALF>(a, b, std::make_integer_sequence<int, LANES>{});
}

inline float sum(Vec v) {
  for (int n = 1; n < LANES; n *= 2) v = zip<0>(v, v) + zip<1>(v, v);
  return v[0];
}
inline float highest(Vec v) {
  for (int n = 1; n < LANES; n *= 2) v = larger(zip<0>(v, v), zip<1>(v, v));
  return v[0];
}
inline bool any(Mask m) { return sum(m ? splat(1) : Vec{}) > 0; }

// e^x for x below 88, to about 2e-7 of itself; 0 below -88, and NaN for NaN. Several vectors go in
// step, since one alone would wait for each of its own results.
template <int COUNT>
inline void exp_each(Vec (&x)[COUNT]) {
  const float magic = 0x1.8p23f + 127;  // adding it leaves round(t) + 127 in the lowest bits
  const float log2e = 1.44269504f;
  Vec rounded[COUNT], p[COUNT];
  for (int i = 0; i < COUNT; i++) x[i] = larger(splat(-88.03f), x[i]);
  for (int i = 0; i < COUNT; i++) rounded[i] = x[i] * log2e + magic;
  for (int i = 0; i < COUNT; i++) {
    x[i] = x[i] * log2e + (magic - rounded[i]);
    p[i] = splat(1.32647272e-3f);
  }
#pragma GCC unroll 5
  for (float c : {9.67151258e-3f, 5.55073358e-2f, 2.40222425e-1f, 6.93147004e-1f, 1.f})
    for (int i = 0; i < COUNT; i++) p[i] = p[i] * x[i] + c;
  for (int i = 0; i < COUNT; i++) x[i] = p[i] * (Vec)((Bits)rounded[i] << 23);
}
inline Vec exp(Vec x) {
  Vec one[] = {x};
  exp_each(one);
  return one[0];
}

// log(1 + x) for x in [−½, 1], as 2·atanh(x / (2 + x)).
inline Vec log1p(Vec x) {
  const Vec z = x / (2 + x), square = z * z;
  Vec series{};
  for (int n = 13; n > 0; n -= 2) series = series * square + 2.f / n;
  return z * series;
}

// log x for a positive, normal x.
inline Vec log(Vec x) {
  const Mask exponent = ((Mask)x - 0x3f3504f3) >> 23;  // leaves a factor from √½ to √2
  return __builtin_convertvector(exponent, Vec) * 0.693147181f +
         log1p((Vec)((Mask)x - exponent * (1 << 23)) - 1);
}

inline Vec tanh(Vec x) {
  const Vec square = x * x, small = exp(-2 * larger(x, -x)), far = (1 - small) / (1 + small);
  const Vec near = x + x * square * (-1.f / 3 + square * (2.f / 15 - square * (17.f / 315)));
  return square < 0.03f ? near : x < 0 ? -far : far;  // near 0, 1 − small has few digits
}

// to[j][i] = from[i][j]. Both sizes are multiples of LANES.
inline void transpose(const float* from, i64 from_stride, i64 rows, i64 columns, float* to,
                      i64 to_stride) {
  for (i64 i = 0; i < rows; i += LANES)
    for (i64 j = 0; j < columns; j += LANES) {
      Vec v[LANES], next[LANES];
#pragma GCC unroll 16
      for (int k = 0; k < LANES; k++) v[k] = load(from + (i + k) * from_stride + j);
#pragma GCC unroll 4
      for (int n = 1; n < LANES; n *= 2) {
#pragma GCC unroll 8
        for (int k = 0; k < LANES / 2; k++) {
          next[2 * k] = zip<0>(v[k], v[k + LANES / 2]);
          next[2 * k + 1] = zip<1>(v[k], v[k + LANES / 2]);
        }
#pragma GCC unroll 16
        for (int k = 0; k < LANES; k++) v[k] = next[k];
      }
#pragma GCC unroll 16
      for (int k = 0; k < LANES; k++) store(to + (j + k) * to_stride + i, v[k]);
    }
}

// Rows of any length n.

inline float dot(const float* a, const float* b, i64 n) {
  Vec total{};
  float rest = 0;
  i64 i = 0;
  for (; i + LANES <= n; i += LANES) total += load(a + i) * load(b + i);
  for (; i < n; i++) rest += a[i] * b[i];
  return sum(total) + rest;
}

// to = keep·to + scale·from. With keep = 0, `to` is not read.
inline void blend(float* to, float keep, const float* from, float scale, i64 n) {
  i64 i = 0;
  for (; i + LANES <= n; i += LANES)
    store(to + i, (keep == 0 ? Vec{} : keep * load(to + i)) + scale * load(from + i));
  for (; i < n; i++) to[i] = (keep == 0 ? 0 : keep * to[i]) + scale * from[i];
}

// Copies n floats that lie `step` apart, and zeros up to `padded`.
inline void copy(float* to, const float* from, i64 n, i64 padded, i64 step = 1) {
  i64 i = 0;
  for (; step == 1 && i + LANES <= n; i += LANES) store(to + i, load(from + i));
  for (; i < n; i++) to[i] = from[i * step];
  for (; i < padded; i++) to[i] = 0;
}

template <int CLOSENESS = 2>
inline void prefetch(const float* row, i64 n) {
  for (i64 i = 0; i < n; i += 16) __builtin_prefetch(row + i, 0, CLOSENESS);
  // Without this GCC finds that a function which only prefetches does nothing, and drops it.
  asm volatile("");
}
