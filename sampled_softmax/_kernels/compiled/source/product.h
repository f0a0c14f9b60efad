// The one matrix product, C (+)= A·B, for a B of at most PANEL columns.
//
// In bfloat16 two neighbours along the inner dimension share a 32-bit word, so after `left` and
// `right` have converted the operands, all else is as in float32 with half the inner length.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include <vector>

#include "simd.h"

enum Arithmetic : i64 { FLOAT32, BFLOAT16, BFLOAT16_AMX };

struct Left {
  const float* at;
  i64 row, step;  // A(i, k) = at[i·row + k·step]
};

struct Right {
  const float* at;
  i64 step;  // B(k, j) = at[k·step + j]
};

// ROWS × VECTORS accumulators stay in registers for the whole inner loop.
template <bool PAIRS, int ROWS, int VECTORS>
inline void tile(Left a, Right b, i64 inner, float* c, i64 c_row, bool add) {
  Vec total[ROWS][VECTORS] = {};
  for (int i = 0; i < ROWS; i++) prefetch<3>(c + i * c_row, VECTORS * LANES);
#pragma GCC unroll 4
  for (i64 k = 0; k < inner; k++, a.at += a.step, b.at += b.step) {
#pragma GCC unroll 8
    for (int i = 0; i < ROWS; i++) {
      Vec x = splat(a.at[i * a.row]);
#pragma GCC unroll 4
      for (int j = 0; j < VECTORS; j++) {
#ifdef __AMX_BF16__
        if (PAIRS)
          total[i][j] =
              _mm512_dpbf16_ps(total[i][j], (__m512bh)x, (__m512bh)load(b.at + j * LANES));
#endif
        if (!PAIRS) total[i][j] += x * load(b.at + j * LANES);
      }
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < ROWS; i++)
#pragma GCC unroll 4
    for (int j = 0; j < VECTORS; j++) {
      float* to = c + i * c_row + j * LANES;
      store(to, add ? load(to) + total[i][j] : total[i][j]);
    }
}

template <bool PAIRS, int VECTORS = PANEL / LANES, int ROWS = 6>
void tiles(Left a, Right b, i64 rows, i64 columns, i64 inner, float* c, i64 c_row, bool add) {
  if constexpr (VECTORS > 1)
    if (columns < VECTORS * LANES) {
      constexpr int taller = LANES == 16 && VECTORS > 3 ? 6 : 8;  // as many as registers allow
      return tiles<PAIRS, VECTORS - 1, taller>(a, b, rows, columns, inner, c, c_row, add);
    }
  // Two rows alone would leave the multipliers waiting, so the last eight go as four and four.
  for (; rows >= ROWS && (ROWS != 6 || rows != 8);
       rows -= ROWS, a.at += ROWS * a.row, c += ROWS * c_row)
    tile<PAIRS, ROWS, VECTORS>(a, b, inner, c, c_row, add);
  if constexpr (ROWS > 1) {
    constexpr int shorter = ROWS > 4 ? 4 : ROWS / 2;
    if (rows) tiles<PAIRS, VECTORS, shorter>(a, b, rows, columns, inner, c, c_row, add);
  }
}

// A task's use of the processor: while one lives, subnormal numbers count as 0. They would
// otherwise cost a hundred cycles each, and the tail of a softmax is full of them.
class Products {
  [[maybe_unused]] const i64 arithmetic;
  [[maybe_unused]] unsigned control = 0;
  static inline thread_local int tile_users = 0;  // a signal handler may call the kernel again

 public:
  // Every size that is passed to `multiply` is padded to a multiple of this, or of LANES if it
  // is a number of columns.
  static i64 multiple(i64 arithmetic) { return arithmetic == FLOAT32 ? 1 : 32; }

  explicit Products(i64 arithmetic) : arithmetic(arithmetic) {
#ifdef __x86_64__
    _mm_setcsr((control = _mm_getcsr()) | 0x8040);
#endif
#ifdef __AMX_BF16__
    if (arithmetic == BFLOAT16_AMX && !tile_users++) {
      alignas(64) uint8_t config[64] = {1};  // eight tiles, each 16 rows of 64 bytes
      for (int t = 0; t < 8; t++) {
        config[16 + 2 * t] = 64;
        config[48 + t] = 16;
      }
      asm volatile("ldtilecfg %0" ::"m"(config));
    }
#endif
  }

  ~Products() {
#ifdef __x86_64__
    _mm_setcsr(control);
#endif
#ifdef __AMX_BF16__
    if (arithmetic == BFLOAT16_AMX && !--tile_users) _tile_release();
#endif
  }

  // A, (rows, inner). `spare` has room for rows · inner floats.
  Left left(const float* a, i64 row, [[maybe_unused]] i64 rows, [[maybe_unused]] i64 inner,
            [[maybe_unused]] float* spare) const {
#ifdef __AMX_BF16__
    if (arithmetic != FLOAT32) {
      for (i64 i = 0; i < rows; i++)
        for (i64 k = 0; k < inner; k += 32)
          store(spare + (i * inner + k) / 2, narrowed(a + i * row + k, a + i * row + k + 16));
      return {spare, inner / 2, 1};
    }
#endif
    return {a, row, 1};
  }

  // The same for an A that is stored transposed, (inner, rows).
  Left left_transposed(const float* a, i64 step, [[maybe_unused]] i64 rows,
                       [[maybe_unused]] i64 inner, [[maybe_unused]] float* spare) const {
#ifdef __AMX_BF16__
    if (arithmetic != FLOAT32) {
      float* pairs = spare + rows * inner / 2;
      pair_rows(a, step, inner, rows, pairs);
      transpose(pairs, rows, inner / 2, rows, spare, inner / 2);
      return {spare, inner / 2, 1};
    }
#endif
    return {a, 1, step};
  }

  // B, (inner, columns) and contiguous. `spare` may be `b` itself.
  const float* right(const float* b, [[maybe_unused]] i64 inner, [[maybe_unused]] i64 columns,
                     [[maybe_unused]] float* spare) const {
#ifdef __AMX_BF16__
    if (arithmetic != FLOAT32) {
      pair_rows(b, columns, inner, columns, spare);
      return spare;
    }
#endif
    return b;
  }

  void multiply(Left a, const float* b, i64 rows, i64 columns, i64 inner, float* c, i64 c_row,
                bool add) const {
    multiply(a, {b, columns}, rows, columns, inner, c, c_row, add);
  }

  // Only in float32 may B's rows lie apart.
  void multiply(Left a, Right b, i64 rows, i64 columns, i64 inner, float* c, i64 c_row,
                bool add) const {
#ifdef __AMX_BF16__
    if (arithmetic == BFLOAT16_AMX) return amx(a, b.at, rows, columns, inner / 2, c, c_row, add);
    if (arithmetic == BFLOAT16) return tiles<true>(a, b, rows, columns, inner / 2, c, c_row, add);
#endif
    for (i64 k = 0, most = (1 << 13) / PANEL; k < inner; k += most)  // 32 kB of B stay in the cache
      tiles<false>({a.at + k * a.step, a.row, a.step}, {b.at + k * b.step, b.step}, rows, columns,
                   std::min(most, inner - k), c, c_row, add || k);
  }

#ifdef __AMX_BF16__
 private:
  static Vec narrowed(const float* first, const float* second) {
    return (Vec)_mm512_cvtne2ps_pbh(load(second), load(first));
  }

  static void pair_rows(const float* from, i64 stride, i64 rows, i64 columns, float* to) {
    Bits order;  // of 16-bit halves: 0, 16, 1, 17, ...
    for (int i = 0; i < 16; i++) order[i] = i + ((i + 16) << 16);
    for (i64 k = 0; k < rows; k += 2)
      for (i64 j = 0; j < columns; j += 16) {
        Vec both = narrowed(from + k * stride + j, from + (k + 1) * stride + j);
        store(to + k / 2 * columns + j,
              (Vec)_mm512_permutexvar_epi16((__m512i)order, (__m512i)both));
      }
  }

  // Tiles 0 to 3 hold 32 × 32 of C, 4 and 5 their rows of A, and 6 and 7 their columns of B.
  static void amx(Left a, const float* b, i64 rows, i64 columns, i64 inner, float* c, i64 c_row,
                  bool add) {
    asm volatile("" ::: "memory");  // GCC does not know that tile loads read memory
    for (i64 i = 0; i < rows; i += 32)
      for (i64 j = 0; j < columns; j += 32) {
        float *upper = c + i * c_row + j, *lower = upper + 16 * c_row;
        if (add) {
          _tile_loadd(0, upper, 4 * c_row);
          _tile_loadd(1, upper + 16, 4 * c_row);
          _tile_loadd(2, lower, 4 * c_row);
          _tile_loadd(3, lower + 16, 4 * c_row);
        } else {
          _tile_zero(0);
          _tile_zero(1);
          _tile_zero(2);
          _tile_zero(3);
        }
        for (i64 k = 0; k < inner; k += 16) {
          _tile_loadd(4, a.at + i * a.row + k, 4 * a.row);
          _tile_loadd(6, b + k * columns + j, 4 * columns);
          _tile_dpbf16ps(0, 4, 6);
          _tile_loadd(7, b + k * columns + j + 16, 4 * columns);
          _tile_dpbf16ps(1, 4, 7);
          _tile_loadd(5, a.at + (i + 16) * a.row + k, 4 * a.row);
          _tile_dpbf16ps(2, 5, 6);
          _tile_dpbf16ps(3, 5, 7);
        }
        _tile_stored(0, upper, 4 * c_row);
        _tile_stored(1, upper + 16, 4 * c_row);
        _tile_stored(2, lower, 4 * c_row);
        _tile_stored(3, lower + 16, 4 * c_row);
      }
    asm volatile("" ::: "memory");
  }
#endif
};

// A matrix (columns, inner) as the right operand of products, with zeros for further columns.
class Panels {
  std::vector<float> packed;
  const i64 inner;

 public:
  const i64 columns;

  Panels(const float* from, i64 count, i64 inner)
      : packed(round_up(count, LANES) * inner), inner(inner), columns(round_up(count, LANES)) {
    for (i64 first = 0; first < count; first += PANEL)
      for (i64 k = 0, width = std::min<i64>(PANEL, columns - first); k < inner; k++)
        copy(&packed[first * inner + k * width], from + first * inner + k,
             std::min(width, count - first), 0, inner);
  }

  // out (rows, columns) = a · this.
  void multiply(const Products& products, Left a, i64 rows, float* out) const {
    for (i64 first = 0; first < columns; first += PANEL)
      products.multiply(a, &packed[first * inner], rows, std::min<i64>(PANEL, columns - first),
                        inner, out + first, columns, false);
  }
};
