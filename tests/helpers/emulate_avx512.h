// Included first, this gives the AVX2 build the AVX-512 build's shapes and its bfloat16 paths,
// in plain C++, so that any x86 machine can test their logic. See scripts/check-kernel.
#ifndef __AVX512F__
#include <cpuid.h>
#include <immintrin.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#ifdef __AVX2__
#pragma GCC diagnostic ignored "-Wpsabi"
#pragma GCC diagnostic ignored "-Wunused-but-set-variable"
namespace emulated {
typedef float Floats __attribute__((vector_size(64)));
typedef uint16_t Halves __attribute__((vector_size(64)));

inline float widened(uint16_t half) { return __builtin_bit_cast(float, uint32_t(half) << 16); }

inline Floats dot_pairs(Floats total, Halves a, Halves b) {
  for (int i = 0; i < 32; i++) total[i / 2] += widened(a[i]) * widened(b[i]);
  return total;
}

inline Halves narrowed(Floats high, Floats low) {
  Halves out;
  for (int i = 0; i < 32; i++) {
    const uint32_t bits = __builtin_bit_cast(uint32_t, float(i < 16 ? low[i] : high[i - 16]));
    out[i] = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  }
  return out;
}

inline thread_local Floats tiles[8][16];

inline void multiply_tiles(int c, int a, int b) {
  for (int i = 0; i < 16; i++)
    for (int k = 0; k < 16; k++) {
      Halves pair;
      for (int j = 0; j < 32; j++) pair[j] = ((Halves)tiles[a][i])[2 * k + j % 2];
      tiles[c][i] = dot_pairs(tiles[c][i], pair, (Halves)tiles[b][k]);
    }
}
}  // namespace emulated

#undef _tile_loadd
#undef _tile_stored
#undef _tile_zero
#undef _tile_dpbf16ps
#define __AVX512F__ 1
#define __AMX_BF16__ 1
#define _mm512_dpbf16_ps(t, a, b) emulated::dot_pairs(t, (emulated::Halves)a, (emulated::Halves)b)
#define _mm512_cvtne2ps_pbh emulated::narrowed
#define _mm512_permutexvar_epi16(i, v) __builtin_shuffle((emulated::Halves)v, (emulated::Halves)i)
#define _tile_dpbf16ps emulated::multiply_tiles
#define _tile_zero(t) std::memset(emulated::tiles[t], 0, 1024)
#define _tile_loadd(t, at, step) \
  for (int r = 0; r < 16; r++) std::memcpy(&emulated::tiles[t][r], (char*)(at) + r * (step), 64)
#define _tile_stored(t, at, step) \
  for (int r = 0; r < 16; r++) std::memcpy((char*)(at) + r * (step), &emulated::tiles[t][r], 64)
#define _tile_release() (void)0
#define asm
#define volatile(...) (void)0
#define __get_cpuid_count(leaf, sub, a, b, c, d) (*(a) = *(b) = *(c) = *(d) = ~0u)
#define syscall(...) 0
#endif
#endif
