// Branch-free elementary functions in float32, accurate to a few units in the last place.
#pragma once

#include <cmath>
#include <cstring>

#include "simd/lanes.hpp"

namespace factory::simd {

template <class To, class From>
FACTORY_INLINE To bits_as(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// ln 2 in two parts; the first has few enough bits to be multiplied by an exponent exactly.
constexpr float kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;
// Adding this and taking it away again rounds to a whole number, which its low bits then hold.
constexpr float kRounder = 12582912.f;

// ln x for a positive, normal x. Takes a float and an int32, or Lanes and Ints.
template <class Real, class Int>
FACTORY_INLINE Real log_positive(Real x) {
  constexpr std::int32_t kSqrtHalf = 0x3f3504f3, kRounderBits = 0x4b400000;
  const Int exponent = (bits_as<Int>(x) - kSqrtHalf) >> 23;
  const Real mantissa = bits_as<Real>(bits_as<Int>(x) - exponent * (1 << 23));
  const Real n = bits_as<Real>(exponent + kRounderBits) - kRounder;
  // ln m = 2 artanh s, whose series converges fast for m in [sqrt(1/2), sqrt(2)).
  const Real s = (mantissa - 1.f) / (mantissa + 1.f), z = s * s;
  const Real series = 2.f + z * (2.f / 3 + z * (2.f / 5 + z * (2.f / 7 + z * (2.f / 9))));
  return n * kLn2High + (s * series + n * kLn2Low);
}

FACTORY_INLINE Lanes log(Lanes x) {
  const Lanes special = x == 0.f ? splat(-INFINITY) : x > 0.f ? x : splat(NAN);
  return x > 0.f && x < INFINITY ? log_positive<Lanes, Ints>(x) : special;
}

// x within [-limit, limit]. NaN stays NaN.
FACTORY_INLINE Lanes clamp(Lanes x, float limit) {
#if FACTORY_LANES == 16 && defined(__AVX512F__)
  return _mm512_max_ps(splat(-limit), _mm512_min_ps(splat(limit), x));
#elif FACTORY_LANES == 8 && defined(__AVX2__)
  return _mm256_max_ps(splat(-limit), _mm256_min_ps(splat(limit), x));
#else
  x = x > limit ? splat(limit) : x;
  return x < -limit ? splat(-limit) : x;
#endif
}

// exp x = power * (1 + rest). The argument saturates where float32 ends, so that a ratio of
// exponentials that is finite in NEURON's doubles stays finite here.
struct Exponential {
  Lanes power, rest;

  FACTORY_INLINE explicit Exponential(Lanes x) {
    x = clamp(x, 87.f);
    const Lanes rounded = x * 1.44269504f + kRounder, n = rounded - kRounder;
    const Lanes r = x - n * kLn2High - n * kLn2Low, z = r * r;
    const Lanes tail = (1.f / 24 + r * (1.f / 120)) + z * (1.f / 720 + r * (1.f / 5040));
    rest = r + z * ((0.5f + r * (1.f / 6)) + z * tail);
    power = bits_as<Lanes>(((bits_as<Ints>(rounded) + 127) & 255) << 23);
  }
};

FACTORY_INLINE Lanes exp(Lanes x) {
  const Exponential e(x);
  return e.power + e.power * e.rest;
}

FACTORY_INLINE Lanes expm1(Lanes x) {
  const Exponential e(x);
  return (e.power - 1.f) + e.power * e.rest;
}

// The rarer functions go lane by lane; the compiler vectorises those that are one instruction.
#define FACTORY_BY_LANE(name)                                               \
  FACTORY_INLINE Lanes name(Lanes x) {                                      \
    Lanes y;                                                                \
    for (int lane = 0; lane < kLanes; ++lane) y[lane] = std::name(x[lane]); \
    return y;                                                               \
  }
FACTORY_BY_LANE(sqrt)
FACTORY_BY_LANE(fabs)
FACTORY_BY_LANE(floor)
FACTORY_BY_LANE(sin)
FACTORY_BY_LANE(cos)
FACTORY_BY_LANE(atan)
FACTORY_BY_LANE(tanh)

FACTORY_INLINE Lanes pow(Lanes x, Lanes y) {
  Lanes z;
  for (int lane = 0; lane < kLanes; ++lane) z[lane] = std::pow(x[lane], y[lane]);
  return z;
}

}  // namespace factory::simd
