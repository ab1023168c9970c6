// Random numbers for mechanisms, with a stream in each lane.
//
// A number is a hash of the row's seed and of how many were drawn before it. Every lane draws
// equally often, so a row's numbers do not depend on its lane or on the rows beside it.
#pragma once

#include <cstdint>

#include "simd/math.hpp"

namespace factory::cable {

using simd::Lanes;

class Draws {
 public:
  // `stream` tells apart those of one row.
  void seed(int lane, std::uint64_t seed, std::uint64_t stream) {
    const std::uint64_t key = mix(mix(seed) + stream);
    low_key_[lane] = std::uint32_t(key), high_key_[lane] = std::uint32_t(key >> 32);
    count_ = 0;
  }

  FACTORY_INLINE Lanes uniform() { return at(next()); }
  FACTORY_INLINE Lanes exponential() { return -simd::log(uniform()); }

  // Box and Muller's method. Half a turn of the sine gives the same distribution as a whole one.
  Lanes normal() {
    const Lanes radius = simd::sqrt(2.f * exponential());
    const Lanes x = 3.14159265f * (uniform() - 0.5f), z = x * x;
    const Lanes tail = 1.f / 5040 - z * (1.f / 362880 - z * (1.f / 39916800));
    return radius * x * (1.f - z * (1.f / 6 - z * (1.f / 120 - z * tail)));
  }

  // How many of so many trials succeed.
  FACTORY_INLINE Lanes binomial(Lanes probability, Lanes trials) {
    const std::uint64_t place = next();
    const Lanes u = at(place);
    // In most steps no channel moves, and the mean bounds the chance that one does.
    if (!simd::any(u < trials * probability || probability > 0.5f)) return Lanes{};
    return count_successes(probability, simd::floor(trials), place);
  }

 private:
  using Words = std::uint32_t __attribute__((vector_size(sizeof(Lanes))));

  // With a larger mean, the chance of no success would be too small for a float.
  static constexpr float kLargestMean = 16;
  // More trials than any channel has. It bounds the work on a lane that has diverged.
  static constexpr float kMostTrials = 1 << 24;

  // SplitMix64's finaliser (Steele, Lea and Flood, 2014).
  static std::uint64_t mix(std::uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
  }

  // MurmurHash3's finaliser.
  static FACTORY_INLINE Words mix(Words x) {
    x = (x ^ x >> 16) * 0x85ebca6b;
    x = (x ^ x >> 13) * 0xc2b2ae35;
    return x ^ x >> 16;
  }

  FACTORY_INLINE std::uint64_t next() { return mix(count_ += 0x9e3779b97f4a7c15); }

  // Strictly between 0 and 1, and finest near 0, where rare events are decided.
  FACTORY_INLINE Lanes at(std::uint64_t place) const {
    const Words bits =
        mix(mix(low_key_ ^ std::uint32_t(place)) + (high_key_ ^ std::uint32_t(place >> 32)));
    const Lanes u = (__builtin_convertvector(simd::Ints(bits >> 1), Lanes) + 0.5f) * 0x1p-31f;
    return u < 1.f ? u : simd::splat(1 - 0x1p-24f);
  }

  // Inverts the distribution's tail, for a share of the trials at a time.
  __attribute__((noinline)) Lanes count_successes(Lanes probability, Lanes trials,
                                                  std::uint64_t place) const {
    const simd::Ints flipped = probability > 0.5f;
    Lanes p = flipped ? 1.f - probability : probability;
    p = p > 0.f ? p : Lanes{};
    const Lanes q = 1.f - p, odds = p / q, share = simd::floor(kLargestMean / p);
    const Lanes log_q = q == 1.f ? -p : simd::log(q) * p / (1.f - q);  // mends the rounding of q
    Lanes successes{};
    Lanes left = trials > 0.f && trials <= kMostTrials ? trials : Lanes{};
    for (; simd::any(left > 0.f); place = mix(place + 1)) {
      const Lanes n = left < share ? left : share, u = at(place);
      Lanes exactly = simd::exp(n * log_q), more = -simd::expm1(n * log_q);
      simd::Ints going = u < more;
      for (float k = 1; simd::any(going); ++k) {
        successes += going ? simd::splat(1) : Lanes{};
        exactly *= (n - (k - 1)) * odds / k;
        more -= exactly;
        // Rounding may leave a little of the tail that no term takes away.
        going &= u < more && k < n && (k < n * p || exactly > 1e-9f);
      }
      left -= n;
    }
    successes = flipped ? trials - successes : successes;
    return trials > kMostTrials ? simd::splat(NAN) : successes;
  }

  Words low_key_{}, high_key_{};
  std::uint64_t count_ = 0;
};

}  // namespace factory::cable
