#include "signal/preprocess.hpp"

#include <algorithm>
#include <cmath>

#include "simd/math.hpp"

// An image is built on one CPU and run on another, so the loader picks the instruction set.
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define DISPATCH __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define DISPATCH __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define DISPATCH
#endif

namespace factory::signal {
namespace {

// Independent partial results: enough of them to hide the latency of a vector addition.
constexpr Size kPartials = 32;

template <class Value, class Step>
FACTORY_INLINE void reduce(const float* x, Size samples, Value* partial, Step step) {
  Size i = 0;
  for (; i + kPartials <= samples; i += kPartials) {
#pragma omp simd
    for (Size k = 0; k < kPartials; ++k) partial[k] = step(partial[k], x[i + k]);
  }
  for (Size k = 0; i + k < samples; ++k) partial[k] = step(partial[k], x[i + k]);
}

// Short runs are summed in float32 and the runs in double, so long traces lose no accuracy.
template <class Term>
FACTORY_INLINE double sum(const float* x, Size samples, Term term) {
  constexpr Size kRun = 64 * kPartials;
  double total = 0;
  for (Size first = 0; first < samples; first += kRun) {
    float partial[kPartials] = {};
    reduce(x + first, std::min(kRun, samples - first), partial,
           [term](float so_far, float value) { return so_far + term(value); });
    for (const float value : partial) total += value;
  }
  return total;
}

}  // namespace

DISPATCH void log_compress(const float* x, Size samples, float* out) {
  float partial[kPartials];
  std::fill_n(partial, kPartials, INFINITY);
  reduce(x, samples, partial, [](float low, float value) { return value < low ? value : low; });
  const float lowest = *std::min_element(partial, partial + kPartials);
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
  // Measured from the first sample, a small ripple on -65 mV keeps its digits.
  const float origin = x[0];
  const float mean = float(sum(x, samples, [=](float value) { return value - origin; }) / samples);
  const double squares = sum(x, samples, [=](float value) {
    const float deviation = value - origin - mean;
    return deviation * deviation;
  });
  const float gain = squares == 0 ? 0.f : float(std::sqrt(samples / squares));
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
    float block[kBlock] = {};
    for (Size phase = 0; phase < factor; ++phase) {
      const float* values = scratch.data() + phase * length + first;
      for (Size tap = phase; tap < tap_count; tap += factor, ++values) {
#pragma GCC unroll 64
        for (Size k = 0; k < kBlock; ++k) block[k] += taps[tap] * values[k];
      }
    }
    std::copy_n(block, std::min(kBlock, outputs - first), out + first);
  }
}

DISPATCH void find_crossings(const float* x, Size samples, float threshold,
                             std::vector<Size>& found) {
  constexpr Size kBlock = 128;
  for (Size first = 1; first < samples; first += kBlock) {
    const Size stop = std::min(first + kBlock, samples);
    const auto crosses = [=](Size i) { return (x[i - 1] <= threshold) & (x[i] > threshold); };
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
