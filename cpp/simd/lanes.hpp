// The lane type: one float32 per parameter set, as wide as the CPU that compiles it allows.
#pragma once

#include <cstdint>

#if defined(__SSE__)
#include <immintrin.h>
#endif

#ifndef FACTORY_LANES
#if defined(__AVX512F__)
#define FACTORY_LANES 16
#elif defined(__AVX2__)
#define FACTORY_LANES 8
#else
#define FACTORY_LANES 4
#endif
#endif

#define FACTORY_INLINE inline __attribute__((always_inline))

// The elements of `a` and then `b` that the other arguments count off.
#if defined(__clang__)
#define FACTORY_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define FACTORY_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a == b){__VA_ARGS__})
#endif

namespace factory::simd {

constexpr int kLanes = FACTORY_LANES;
using Lanes = float __attribute__((vector_size(4 * kLanes)));
using Ints = std::int32_t __attribute__((vector_size(4 * kLanes)));

FACTORY_INLINE Lanes splat(float x) { return x - Lanes{}; }

// Whether a comparison holds in any lane.
FACTORY_INLINE bool any(Ints mask) {
#if FACTORY_LANES == 16 && defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif FACTORY_LANES == 8 && defined(__AVX2__)
  return _mm256_movemask_ps(__m256(mask));
#else
  std::int32_t found = 0;
  for (int lane = 0; lane < kLanes; ++lane) found |= mask[lane];
  return found;
#endif
}

// In every group of four lanes: elements A and B of `low`, then C and D of `high`.
template <int A, int B, int C, int D>
FACTORY_INLINE Lanes pick(Lanes low, Lanes high) {
#define FACTORY_GROUP(g) g + A, g + B, kLanes + g + C, kLanes + g + D
#if FACTORY_LANES == 16
#define FACTORY_ORDER FACTORY_GROUP(0), FACTORY_GROUP(4), FACTORY_GROUP(8), FACTORY_GROUP(12)
#elif FACTORY_LANES == 8
#define FACTORY_ORDER FACTORY_GROUP(0), FACTORY_GROUP(4)
#else
#define FACTORY_ORDER FACTORY_GROUP(0)
#endif
  return FACTORY_SHUFFLE(low, high, FACTORY_ORDER);
}

// Fills group g of four lanes with the four floats at `base + offsets[4 * g]`.
FACTORY_INLINE Lanes load_groups(const float* base, const std::uint32_t* offsets) {
#if FACTORY_LANES == 16 && defined(__AVX512F__)
  __m512 x = _mm512_castps128_ps512(_mm_loadu_ps(base + offsets[0]));
  x = _mm512_insertf32x4(x, _mm_loadu_ps(base + offsets[4]), 1);
  x = _mm512_insertf32x4(x, _mm_loadu_ps(base + offsets[8]), 2);
  return _mm512_insertf32x4(x, _mm_loadu_ps(base + offsets[12]), 3);
#elif FACTORY_LANES == 8 && defined(__AVX2__)
  return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(base + offsets[0])),
                              _mm_loadu_ps(base + offsets[4]), 1);
#else
  Lanes x;
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = base[offsets[lane & ~3] + (lane & 3)];
  return x;
#endif
}

// In every group of four lanes, the rows of a 4 × 4 matrix become its columns.
FACTORY_INLINE void transpose_four(const Lanes* rows, Lanes* columns) {
  const Lanes a = rows[0], b = rows[1], c = rows[2], d = rows[3];
  const Lanes ab_low = pick<0, 1, 0, 1>(a, b), ab_high = pick<2, 3, 2, 3>(a, b);
  const Lanes cd_low = pick<0, 1, 0, 1>(c, d), cd_high = pick<2, 3, 2, 3>(c, d);
  columns[0] = pick<0, 2, 0, 2>(ab_low, cd_low), columns[1] = pick<1, 3, 1, 3>(ab_low, cd_low);
  columns[2] = pick<0, 2, 0, 2>(ab_high, cd_high), columns[3] = pick<1, 3, 1, 3>(ab_high, cd_high);
}

FACTORY_INLINE Ints lane_numbers() {
  Ints numbers;
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// The whole part of a place that is above -1 and below `last`; for any other, or NaN, `last`.
FACTORY_INLINE Ints index_or_last(Lanes place, int last) {
  // These convert what does not fit to 2^31, which like any negative number is large if unsigned.
#if FACTORY_LANES == 16 && defined(__AVX512F__)
  return Ints(_mm512_min_epu32(_mm512_cvttps_epi32(place), _mm512_set1_epi32(last)));
#elif FACTORY_LANES == 8 && defined(__AVX2__)
  return Ints(_mm256_min_epu32(_mm256_cvttps_epi32(place), _mm256_set1_epi32(last)));
#else
  return __builtin_convertvector(place > -1.f && place < float(last) ? place : splat(last), Ints);
#endif
}

// Treats denormals as zero while in scope: a gate that decays to zero would stall the CPU.
class FlushDenormals {
#if defined(__SSE__)
 public:
  FlushDenormals() { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_ = _mm_getcsr();
#endif
};

}  // namespace factory::simd
