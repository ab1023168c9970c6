// Exponential and normal numbers, in loops that the compiler vectorises.
#pragma once

#include "simd/math.hpp"
#include "spiking/random.hpp"

namespace factory::spiking {

constexpr Size kDraws = 64;  // at a time; the arrays need room for a multiple of it

FACTORY_INLINE void fill_bits(Random& random, std::uint32_t* bits) {
  for (Size i = 0; i < kDraws; i += 8) {
    const Words drawn = random.next();
    std::memcpy(bits + i, &drawn, sizeof drawn);
  }
}

// Strictly between 0 and 1.
FACTORY_INLINE float uniform(std::uint32_t bits) {
  return (std::int32_t(bits >> 9) + 0.5f) * 0x1p-23f;
}

FACTORY_INLINE float exponential(std::uint32_t bits) {
  return -simd::log_positive<float, std::int32_t>(uniform(bits));
}

FACTORY_INLINE void draw_exponential(Random& random, float* values) {
  std::uint32_t bits[kDraws];
  fill_bits(random, bits);
#pragma omp simd
  for (Size i = 0; i < kDraws; ++i) values[i] = exponential(bits[i]);
}

// Box and Muller's method. The angle covers half a turn, and a spare bit mirrors it.
FACTORY_INLINE void draw_normal(Random& random, float* values) {
  std::uint32_t bits[kDraws];
  fill_bits(random, bits);
#pragma omp simd
  for (Size i = 0; i < kDraws / 2; ++i) {
    const std::uint32_t turn = bits[kDraws / 2 + i];
    const float radius = std::sqrt(2 * exponential(bits[i]));
    const float x = (uniform(turn) - 0.5f) * 3.14159265f, z = x * x;
    const float sine =
        x * (1 - z * (1.f / 6 - z * (1.f / 120 - z * (1.f / 5040 - z * (1.f / 362880)))));
    const float cosine = 1 - z * (0.5f - z * (1.f / 24 - z * (1.f / 720 - z * (1.f / 40320))));
    values[i] = radius * sine;
    values[kDraws / 2 + i] = radius * (turn & 1 ? cosine : -cosine);
  }
}

}  // namespace factory::spiking
