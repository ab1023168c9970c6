#include "signal/preprocess.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "simd/dispatch.hpp"
#include "simd/math.hpp"

namespace factory::signal {
namespace {

// Several of these at a time hide the latency of an addition. Each clone maps them to its
// registers. Clang honours the low alignment only in a typedef, and not through a reference.
typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));

FACTORY_INLINE Eight eight_at(const float* x) { return *reinterpret_cast<const Eight*>(x); }

struct Moments {
  double mean, variance;
};

// Of x - origin. Short runs are summed in float32 and the runs in double, so that long traces
// lose no accuracy.
FACTORY_INLINE Moments moments(const float* x, Size samples, float origin) {
  constexpr Size kStep = 32, kRun = 64 * kStep;
  double sum = 0, squares = 0;
  Size i = 0;
  while (i + kStep <= samples) {
    Eight sums[4] = {}, powers[4] = {};
    for (const Size stop = std::min(i + kRun, samples); i + kStep <= stop; i += kStep) {
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) {
        const Eight deviation = eight_at(x + i + 8 * k) - origin;
        sums[k] += deviation;
        powers[k] += deviation * deviation;
      }
    }
    const Eight run_sum = sums[0] + sums[1] + sums[2] + sums[3];
    const Eight run_squares = powers[0] + powers[1] + powers[2] + powers[3];
    for (int k = 0; k < 8; ++k) sum += run_sum[k], squares += run_squares[k];
  }
  for (; i < samples; ++i) {
    const double deviation = x[i] - origin;
    sum += deviation, squares += deviation * deviation;
  }
  const double mean = sum / samples;
  return {mean, squares / samples - mean * mean};
}

}  // namespace

DISPATCH void log_compress(const float* x, Size samples, float* out) {
  float lowest = INFINITY;
#pragma omp simd reduction(min : lowest)
  for (Size i = 0; i < samples; ++i) lowest = x[i] < lowest ? x[i] : lowest;
  int bad = 0;
#pragma omp simd reduction(| : bad)
  for (Size i = 0; i < samples; ++i) {
    const float shifted = 1.f + (x[i] - lowest);
    bad |= !(shifted < INFINITY);
    out[i] = simd::log_positive<float, std::int32_t>(shifted) * 0.434294482f;
  }
  if (bad) std::fill_n(out, samples, NAN);
}

DISPATCH void standardise(const float* x, Size samples, float* out) {
  // Measured from one of its samples, a small ripple on -65 mV keeps its digits. If that sample
  // is far from the mean the variance does not, and a second pass starts from the mean.
  float origin = x[samples / 2];
  Moments found = moments(x, samples, origin);
  if (found.mean * found.mean > 8 * found.variance) {
    origin += float(found.mean);
    found = moments(x, samples, origin);
  }
  const float mean = float(found.mean);
  const float gain = found.variance <= 0 ? 0.f : float(1 / std::sqrt(found.variance));
#pragma omp simd
  for (Size i = 0; i < samples; ++i) out[i] = (x[i] - origin - mean) * gain;
}

DISPATCH void decimate(const float* x, Size samples, const float* taps, Size tap_count, Size factor,
                       std::vector<float>& scratch, float* out) {
  constexpr Size kBlock = 64;
  const Size outputs = (samples + factor - 1) / factor, half = tap_count / 2;
  // Split into `factor` phases, each tap multiplies consecutive values for consecutive outputs.
  const Size length = outputs + tap_count / factor + kBlock;
  scratch.resize(factor * length);
  for (Size phase = 0; phase < factor; ++phase) {
    float* values = scratch.data() + phase * length;
    Size i = phase - half, k = 0;
    for (; k < length && i < 0; i += factor) values[k++] = x[0];
    for (; k < length && i < samples; i += factor) values[k++] = x[i];
    std::fill(values + k, values + length, x[samples - 1]);
  }
  for (Size first = 0; first < outputs; first += kBlock) {
    Eight block[kBlock / 8] = {};
    for (Size phase = 0; phase < factor; ++phase) {
      const float* values = scratch.data() + phase * length + first;
      for (Size tap = phase; tap < tap_count; tap += factor, ++values) {
#pragma GCC unroll 8
        for (Size k = 0; k < kBlock / 8; ++k) block[k] += taps[tap] * eight_at(values + 8 * k);
      }
    }
    float finished[kBlock];
#pragma GCC unroll 8
    for (Size k = 0; k < kBlock / 8; ++k) *reinterpret_cast<Eight*>(finished + 8 * k) = block[k];
    std::copy_n(finished, std::min(kBlock, outputs - first), out + first);
  }
}

DISPATCH void unshuffle(const std::uint8_t* planes, Size count, std::int32_t* out) {
#pragma omp simd
  for (Size i = 0; i < count; ++i) {
    const std::uint32_t high = planes[2 * count + i] | planes[3 * count + i] << 8;
    out[i] = std::int32_t(planes[i] | planes[count + i] << 8 | high << 16);
  }
}

DISPATCH void add_noise(float* x, Size samples, float offset, float gain, const float* noise) {
#pragma omp simd
  for (Size i = 0; i < samples; ++i) x[i] += offset + gain * noise[i];
}

DISPATCH void find_crossings(const float* x, Size samples, float threshold,
                             std::vector<Size>& found) {
  constexpr Size kBlock = 128;
  for (Size first = 1; first < samples; first += kBlock) {
    const Size stop = std::min(first + kBlock, samples);
    const auto crosses = [=](Size i) { return (x[i - 1] <= threshold) & (x[i] > threshold); };
    if (stop - first == kBlock) {  // most blocks lie wholly below the threshold
      auto above = eight_at(x + first) > threshold;
#pragma GCC unroll 16
      for (Size k = 8; k < kBlock; k += 8) above |= eight_at(x + first + k) > threshold;
      const auto words = simd::bits_as<std::array<std::uint64_t, 4>>(above);
      if (!(words[0] | words[1] | words[2] | words[3])) continue;
    }
    int count = 0;
    for (Size i = first; i < stop; ++i) count += crosses(i);
    for (Size i = first; count > 0; ++i) {
      if (crosses(i)) {
        found.push_back(i);
        --count;
      }
    }
  }
}

DISPATCH bool quantise(const float* x, Size samples, double scale, std::int32_t* out) {
  const double gain = 1 / scale;
  const float limit = float(std::fmin(2147483000. * scale, 3e38));
  int bad = 0;
#pragma omp simd reduction(| : bad)
  for (Size i = 0; i < samples; ++i) {
    const bool fits = std::fabs(x[i]) <= limit;
    bad |= !fits;
    out[i] = std::int32_t(std::rint((fits ? x[i] : 0.f) * gain));
  }
  return !bad;
}

}  // namespace factory::signal
