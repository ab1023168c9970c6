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
#if defined(__clang__)
  return __builtin_shufflevector(low, high, FACTORY_ORDER);
#else
  return __builtin_shuffle(low, high, Ints{FACTORY_ORDER});
#endif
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
