#include "signal/triggered.hpp"

#include <algorithm>
#include <numeric>
#include <vector>

#include "simd/dispatch.hpp"
#include "spiking/draws.hpp"

namespace factory::signal {
namespace {

using Size = std::int64_t;

// All the copies take their windows from one block of the signal while it is in the cache.
constexpr Size kBlock = 1 << 17, kMostHeldSpikes = 1 << 20;
constexpr Size kAhead = 4;                        // spikes
constexpr Size kUncarried = (1 << 16) / kLevels;  // windows whose sum fits in 16 bits
constexpr Size kMostAdded = 1 << 15;              // windows whose sum fits in 31 bits

struct Copy {
  const std::int32_t *next, *stop;
};

struct Wide {
  using Pairs = std::uint32_t __attribute__((vector_size(64)));
  using Signed = std::int32_t __attribute__((vector_size(64)));
  using Floats = float __attribute__((vector_size(64)));
};

struct Narrow {
  using Pairs = std::uint32_t __attribute__((vector_size(32)));
  using Signed = std::int32_t __attribute__((vector_size(32)));
  using Floats = float __attribute__((vector_size(32)));
};

template <class Vector>
struct __attribute__((packed, may_alias)) Unaligned {
  Vector value;
};

// Two samples share a 32-bit lane. The lanes are summed as they are, and so are their upper halves;
// the lower halves' sum is the difference. `sums` gets the even lags and, from `half` on, the odd.
template <class Width, int kCount>
FACTORY_INLINE void add_tile(const std::uint16_t* signal, Copy spikes, float* sums, Size half) {
  using Pairs = typename Width::Pairs;
  using Signed = typename Width::Signed;
  using Floats = typename Width::Floats;
  Pairs both[kCount] = {}, upper[kCount] = {};
  while (spikes.next < spikes.stop) {
    Pairs few[kCount] = {};
    for (const auto* stop = std::min(spikes.next + kUncarried, spikes.stop); spikes.next < stop;
         ++spikes.next) {
      // The reads straddle cache lines, which is slow unless those are in the nearest cache.
      const char* ahead = reinterpret_cast<const char*>(signal + spikes.next[kAhead]);
      const auto* window = reinterpret_cast<const Unaligned<Pairs>*>(signal + *spikes.next);
      asm("" : "+r"(ahead), "+r"(window));  // or each address would take a register of its own
#pragma GCC unroll 8
      for (int byte = 0; byte <= kCount * int(sizeof(Pairs)); byte += 64)
        __builtin_prefetch(ahead + byte);
#pragma GCC unroll 8
      for (int k = 0; k < kCount; ++k) few[k] += window[k].value;
    }
#pragma GCC unroll 8
    for (int k = 0; k < kCount; ++k) both[k] += few[k], upper[k] += few[k] >> 16;
  }
  auto* even = reinterpret_cast<Unaligned<Floats>*>(sums);
  auto* odd = reinterpret_cast<Unaligned<Floats>*>(sums + half);
#pragma GCC unroll 8
  for (int k = 0; k < kCount; ++k) {
    even[k].value += __builtin_convertvector(Signed(both[k] - (upper[k] << 16)), Floats);
    odd[k].value += __builtin_convertvector(Signed(upper[k]), Floats);
  }
}

template <class Width>
FACTORY_INLINE void add_windows(const std::uint16_t* signal, Copy spikes, Size window, float* sums,
                                Size half) {
  constexpr Size kWidth = sizeof(typename Width::Pairs) / 2;
  for (Size lag = 0; lag < window;) {
    const Size left = (window - lag + kWidth - 1) / kWidth;
    if (left >= 7) {
      add_tile<Width, 7>(signal + lag, spikes, sums + lag / 2, half), lag += 7 * kWidth;
    } else if (left >= 3) {
      add_tile<Width, 3>(signal + lag, spikes, sums + lag / 2, half), lag += 3 * kWidth;
    } else {
      add_tile<Width, 1>(signal + lag, spikes, sums + lag / 2, half), lag += kWidth;
    }
  }
}

DISPATCH void sweep(const std::uint16_t* signal, Size samples, std::vector<Copy>& copies,
                    Size window, Size half, float* sums) {
#if defined(__x86_64__)
  const bool wide = __builtin_cpu_supports("avx512f");
#else
  const bool wide = false;
#endif
  const Size count = copies.size(), fetched = kBlock / count + 32;
  for (Size end = kBlock; end < samples + kBlock; end += kBlock) {
    for (Size c = 0; c < count; ++c) {
      for (Size i = end + c * fetched; i < std::min(end + (c + 1) * fetched, samples); i += 32) {
        __builtin_prefetch(signal + i, 0, 2);
      }
      for (int line = 0; line < 8; ++line)
        __builtin_prefetch(copies[(c + 1) % count].next + 16 * line);
      for (Copy& left = copies[c]; left.next < left.stop && *left.next < end;) {
        const std::int32_t* last = left.next + std::min<Size>(kMostAdded, left.stop - left.next);
        Copy here{left.next, left.next};
        while (here.stop + 16 < last && here.stop[16] < end) here.stop += 16;
        while (here.stop < last && *here.stop < end) ++here.stop;
        left.next = here.stop;
        if (wide) {
          add_windows<Wide>(signal, here, window, sums + 2 * half * c, half);
        } else {
          add_windows<Narrow>(signal, here, window, sums + 2 * half * c, half);
        }
      }
    }
  }
}

// Fisher and Yates's shuffle. Each interval is final once drawn, so it is summed at once.
DISPATCH void shuffle(std::int32_t* intervals, std::uint32_t count, spiking::Random& shared,
                      std::int32_t* steps) {
  spiking::Random random = shared;
  std::int32_t step = 0;
  for (std::uint32_t left = count; left;) {
    std::uint32_t bits[spiking::kDraws];
    spiking::fill_bits(random, bits);
    for (Size k = 0, stop = std::min<Size>(left, spiking::kDraws); k < stop; ++k) {
      std::int32_t& drawn = intervals[std::uint64_t(bits[k]) * left >> 32];
      const std::int32_t interval = drawn;
      drawn = intervals[--left], intervals[left] = interval;
      *steps++ = step += interval;
    }
  }
  shared = random;
}

}  // namespace

void triggered_averages(const std::uint16_t* signal, Size samples, const Trains& trains,
                        Size window, Size shuffles, std::uint64_t seed, float* averages) {
  const Size half = (window + 31) / 32 * 16, each = 1 + shuffles;
  std::vector<std::int32_t> steps, intervals;
  for (Size first = 0, stop; first < trains.count; first = stop) {
    const auto held = [&](Size end) { return (trains.starts[end] - trains.starts[first]) * each; };
    for (stop = first + 1; stop < trains.count && held(stop + 1) < kMostHeldSpikes;) ++stop;
    steps.resize(std::max<Size>(steps.size(), held(stop) + kAhead));
    std::vector<Copy> copies;
    std::vector<Size> counts;
    std::int32_t* next = steps.data();
    for (Size train = first; train < stop; ++train) {
      const std::int32_t* own = trains.steps + trains.starts[train];
      const Size spikes = trains.starts[train + 1] - trains.starts[train];
      intervals.resize(spikes);
      std::adjacent_difference(own, own + spikes, intervals.begin());
      std::copy_n(own, spikes, next);
      spiking::Random random(seed, 0);
      for (Size copy = 0; copy < each; ++copy, next += spikes) {
        if (copy) shuffle(intervals.data(), spikes, random, next);
        copies.push_back({next, std::upper_bound(next, next + spikes, samples - window)});
        counts.push_back(copies.back().stop - next);
      }
    }
    std::vector<float> sums(copies.size() * 2 * half);
    sweep(signal, samples, copies, window, half, sums.data());
    for (std::size_t c = 0; c < copies.size(); ++c) {
      const float count = std::max<Size>(counts[c], 1);
      for (Size lag = 0; lag < window; ++lag)
        *averages++ = sums[(2 * c + lag % 2) * half + lag / 2] / count;
    }
  }
}

}  // namespace factory::signal
