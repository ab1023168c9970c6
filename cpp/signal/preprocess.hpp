// Preprocessing of one trace at a time, small enough to stay in the cache between its passes.
#pragma once

#include <cstdint>
#include <vector>

namespace factory::signal {

using Size = std::int64_t;

// log10(1 + x - min x). A trace that is not finite throughout gives NaN throughout.
void log_compress(const float* x, Size samples, float* out);

// Zero mean and unit deviation; a constant trace gives zeros.
void standardise(const float* x, Size samples, float* out);

// Every `factor`-th value of x filtered by an odd number of centred taps, with x continued at
// its edge values. Writes ceil(samples / factor) values.
void decimate(const float* x, Size samples, const float* taps, Size tap_count, Size factor,
              std::vector<float>& scratch, float* out);

// Appends each i with x[i - 1] <= threshold < x[i].
void find_crossings(const float* x, Size samples, float threshold, std::vector<Size>& found);

// The nearest multiple of `scale`, as a count. False if a value is not finite or does not fit.
bool quantise(const float* x, Size samples, double scale, std::int32_t* out);

// Undoes HDF5's shuffle: four planes of `count` bytes each, the lowest first, become 32-bit words.
void unshuffle(const std::uint8_t* planes, Size count, std::int32_t* out);

// x += offset + gain * noise.
void add_noise(float* x, Size samples, float offset, float gain, const float* noise);

// Lagrange's cubic through x[-1] to x[2], at a place from 0 to 1.
inline double cubic_at(const float* x, double p) {
  return -p * (p - 1) * (p - 2) / 6 * x[-1] + (p * p - 1) * (p - 2) / 2 * x[0] -
         (p + 1) * p * (p - 2) / 2 * x[1] + (p * p - 1) * p / 6 * x[2];
}

}  // namespace factory::signal
