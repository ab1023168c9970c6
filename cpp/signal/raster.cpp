#include "signal/raster.hpp"

#include <algorithm>

#include "simd/dispatch.hpp"

namespace factory::signal {
namespace {

DISPATCH void add_windows(const float* values, const std::int32_t* bin, const std::int32_t* stop,
                          float* sums) {
  typedef float Vector __attribute__((vector_size(32), aligned(4), may_alias));
  Vector held[Raster::kLags / 8] = {};
  for (; bin < stop; ++bin) {
#pragma GCC unroll 8
    for (int k = 0; k < Raster::kLags / 8; ++k) {
      held[k] += reinterpret_cast<const Vector*>(values + *bin)[k];
    }
  }
#pragma GCC unroll 8
  for (int k = 0; k < Raster::kLags / 8; ++k) reinterpret_cast<Vector*>(sums)[k] += held[k];
}

}  // namespace

Raster::Raster(const Trains& spikes, Size steps_per_bin, std::vector<Size> edges)
    : trains(spikes.count), stretches(edges.size() - 1), bins(edges.back()), starts_{0} {
  std::vector<Size> next(spikes.starts, spikes.starts + trains);
  bin_.reserve(spikes.starts[trains] - spikes.starts[0]);
  const double per_step = 1. / steps_per_bin;
  for (Size stretch = 0; stretch < stretches; ++stretch) {
    const Size end = edges[stretch + 1] * steps_per_bin;
    for (Size train = 0; train < trains; ++train) {
      Size i = next[train];
      for (const Size stop = spikes.starts[train + 1]; i < stop && spikes.steps[i] < end; ++i) {
        bin_.push_back(std::int32_t((spikes.steps[i] + 0.5) * per_step));
      }
      next[train] = i;
      starts_.push_back(bin_.size());
    }
  }
}

void Raster::gather(const float* values, float* sums) const {
  for (Size run = 0; run < stretches * trains; ++run) {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Size i = starts_[run]; i < starts_[run + 1]; ++i) sum += values[bin_[i]];
    sums[run] = sum;
  }
}

void Raster::scatter(const float* amounts, float* values) const {
  std::fill_n(values, bins, 0.f);
  for (Size run = 0; run < stretches * trains; ++run) {
    const float amount = amounts[run];
    for (Size i = starts_[run]; i < starts_[run + 1]; ++i) values[bin_[i]] += amount;
  }
}

void Raster::sum_windows(const float* values, float* sums) const {
  std::fill_n(sums, trains * kLags, 0.f);
  for (Size run = 0; run < stretches * trains; ++run) {
    add_windows(values, bin_.data() + starts_[run], bin_.data() + starts_[run + 1],
                sums + run % trains * kLags);
  }
}

void Raster::count_pairs(float* pairs) const {
  std::fill_n(pairs, trains * kLags, 0.f);
  for (Size run = 0; run < stretches * trains; ++run) {
    float* own = pairs + run % trains * kLags;
    for (Size i = starts_[run], stop = starts_[run + 1]; i < stop; ++i) {
      for (Size j = i + 1; j < stop && bin_[j] - bin_[i] < kLags; ++j) ++own[bin_[j] - bin_[i]];
    }
  }
}

}  // namespace factory::signal
