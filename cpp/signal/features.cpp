#include "signal/features.hpp"

#include <algorithm>
#include <cmath>

#include "signal/preprocess.hpp"

namespace factory::signal {
namespace {

constexpr double kRefractoryMs = 2;
constexpr double kUpstrokeMs = 1;

// Interpolated, and held at the ends.
double value_at(const float* v, std::int64_t samples, double place) {
  place = std::clamp(place, 0.0, double(samples - 1));
  const std::int64_t k = std::min(std::int64_t(place), samples - 2);
  return v[k] + (place - k) * (v[k + 1] - v[k]);
}

}  // namespace

void find_spike_times(const float* v_mv, std::int64_t samples, double dt_ms, float threshold_mv,
                      std::vector<double>& times_ms) {
  std::vector<Size> crossings;
  find_crossings(v_mv, samples, threshold_mv, crossings);
  times_ms.clear();
  for (const Size after : crossings) {
    const double overshoot = (v_mv[after] - threshold_mv) / (v_mv[after] - v_mv[after - 1]);
    const double time_ms = (after - overshoot) * dt_ms;
    if (!std::isfinite(time_ms)) continue;  // a trace that has diverged
    if (times_ms.empty() || time_ms - times_ms.back() >= kRefractoryMs) times_ms.push_back(time_ms);
  }
}

void mean_in_bins(const float* v_mv, const std::int64_t* edges, std::int64_t bins, float ceiling_mv,
                  double* means_mv) {
  for (std::int64_t bin = 0; bin < bins; ++bin) {
    // Summed from the bin's first value, so that float32 keeps microvolts. NaN passes through.
    const float origin = std::min(v_mv[edges[bin]], ceiling_mv);
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (std::int64_t k = edges[bin]; k < edges[bin + 1]; ++k) {
      sum += (v_mv[k] > ceiling_mv ? ceiling_mv : v_mv[k]) - origin;
    }
    means_mv[bin] = origin + double(sum) / (edges[bin + 1] - edges[bin]);
  }
}

void mean_waveform(const float* v_mv, std::int64_t samples, double dt_ms, const double* spikes_ms,
                   std::int64_t spikes, std::int64_t known, const std::vector<double>& lags_ms,
                   double* means_mv) {
  const double per_ms = 1 / dt_ms;
  for (const double lag_ms : lags_ms) {
    double sum = 0;
    for (std::int64_t s = 0; s < spikes; ++s) {
      const double latest_ms = s + 1 < known ? spikes_ms[s + 1] - kUpstrokeMs : INFINITY;
      sum += value_at(v_mv, samples, std::min(spikes_ms[s] + lag_ms, latest_ms) * per_ms);
    }
    *means_mv++ = spikes > 0 ? sum / spikes : NAN;
  }
}

void mean_interval(const float* v_mv, std::int64_t samples, double dt_ms, const double* spikes_ms,
                   std::int64_t spikes, const std::vector<double>& fractions, double* means_mv) {
  const double per_ms = 1 / dt_ms;
  for (const double fraction : fractions) {
    double sum = 0;
    for (std::int64_t s = 1; s < spikes; ++s) {
      const double length_ms = spikes_ms[s] - spikes_ms[s - 1];
      sum +=
          length_ms * value_at(v_mv, samples, (spikes_ms[s - 1] + fraction * length_ms) * per_ms);
    }
    *means_mv++ = spikes > 1 ? sum / (spikes_ms[spikes - 1] - spikes_ms[0]) : NAN;
  }
}

double running_count(const std::vector<double>& spikes_ms, double onset_ms, double time_ms) {
  if (spikes_ms.empty()) return 0;
  const std::int64_t total = spikes_ms.size();
  const std::int64_t passed =
      std::upper_bound(spikes_ms.begin(), spikes_ms.end(), time_ms) - spikes_ms.begin();
  const auto time_of = [&](std::int64_t count) {
    return count ? spikes_ms[count - 1] : std::min(onset_ms, spikes_ms[0] - kRefractoryMs);
  };
  const double since_ms = std::max(0.0, time_ms - time_of(passed));
  if (passed < total) return passed + since_ms / (time_of(passed + 1) - time_of(passed));
  // After the last spike the line goes on for half an interval: the next spike never came.
  return passed + std::min(0.5, since_ms / (time_of(passed) - time_of(passed - 1)));
}

double soft_coincidences(const std::vector<double>& spikes_ms,
                         const std::vector<double>& reference_ms, double width_ms) {
  double sum = 0;
  auto next = spikes_ms.begin();
  for (const double time_ms : reference_ms) {
    while (next != spikes_ms.end() && *next < time_ms) ++next;
    double distance_ms = next == spikes_ms.end() ? INFINITY : *next - time_ms;
    if (next != spikes_ms.begin()) distance_ms = std::min(distance_ms, time_ms - next[-1]);
    sum += std::exp(-0.5 * distance_ms * distance_ms / (width_ms * width_ms));
  }
  return sum;
}

}  // namespace factory::signal
