// Random bits, eight streams at a time. They are the same on every CPU.
#pragma once

#include <cstdint>

#include "simd/lanes.hpp"

namespace factory::spiking {

using Size = std::int64_t;
using Words = std::uint32_t __attribute__((vector_size(32)));

// Outside the clones the compiler aligns a vector only as the oldest CPUs need. This pins it.
template <class Vector>
struct alignas(32) Aligned {
  Vector value;
};

// xoshiro128++ (Blackman and Vigna, 2021), seeded by SplitMix64.
class alignas(32) Random {
 public:
  Random(std::uint64_t seed, std::uint64_t stream) {
    std::uint64_t counter = mix(mix(seed) + stream);
    for (Words* state : {&a_, &b_, &c_, &d_}) {
      for (int lane = 0; lane < 8; ++lane)
        (*state)[lane] = mix(counter += 0x9e3779b97f4a7c15) >> 32;
    }
  }

  FACTORY_INLINE Words next() {
    const Words sum = a_ + d_, result = (sum << 7 | sum >> 25) + a_, shifted = b_ << 9;
    c_ ^= a_, d_ ^= b_, b_ ^= c_, a_ ^= d_, c_ ^= shifted;
    d_ = d_ << 11 | d_ >> 21;
    return result;
  }

 private:
  static std::uint64_t mix(std::uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
  }

  Words a_, b_, c_, d_;
};

}  // namespace factory::spiking
