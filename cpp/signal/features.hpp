// The measurements of a voltage trace that a fit compares. They are made for a hundred thousand
// traces a minute, which is why they are not NumPy.
#pragma once

#include <cstdint>
#include <vector>

namespace factory::signal {

// Upward crossings of the threshold, interpolated, each at least 2 ms after the last. In ms.
void find_spike_times(const float* v_mv, std::int64_t samples, double dt_ms, float threshold_mv,
                      std::vector<double>& times_ms);

// The mean of min(v, ceiling) from each edge to the next.
void mean_in_bins(const float* v_mv, const std::int64_t* edges, std::int64_t bins, float ceiling_mv,
                  double* means_mv);

// The mean voltage at each lag from the first `spikes` of `known` spikes. NaN if there are none.
// A lag that would reach the next spike stops before its upstroke.
void mean_waveform(const float* v_mv, std::int64_t samples, double dt_ms, const double* spikes_ms,
                   std::int64_t spikes, std::int64_t known, const std::vector<double>& lags_ms,
                   double* means_mv);

// The mean voltage at each fraction of the intervals between some spikes, with each interval
// weighted by its length. NaN if there are none.
void mean_interval(const float* v_mv, std::int64_t samples, double dt_ms, const double* spikes_ms,
                   std::int64_t spikes, const std::vector<double>& fractions, double* means_mv);

// The number of spikes so far, rising in a straight line from each spike to the next, so that it
// changes smoothly as spikes move. The first line begins at `onset_ms`.
double running_count(const std::vector<double>& spikes_ms, double onset_ms, double time_ms);

// How many of the reference's spikes have one of these near them, counted by a Gaussian of the
// distance.
double soft_coincidences(const std::vector<double>& spikes_ms,
                         const std::vector<double>& reference_ms, double width_ms);

}  // namespace factory::signal
