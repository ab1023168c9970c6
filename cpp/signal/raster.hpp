// Spike trains as a sparse matrix over time bins, cut into stretches of time that fit the cache.
#pragma once

#include <vector>

#include "signal/trains.hpp"

namespace factory::signal {

class Raster {
  using Size = std::int64_t;

 public:
  static constexpr Size kLags = 64;

  // `edges` (stretches + 1) rise from bin 0. Spikes beyond the last are left out.
  Raster(const Trains& spikes, Size steps_per_bin, std::vector<Size> edges);

  // (stretches, trains): the sum of `values` (bins) at a train's spikes.
  void gather(const float* values, float* sums) const;
  // (bins): the sum of `amounts` (stretches, trains) over the spikes in a bin.
  void scatter(const float* amounts, float* values) const;
  // (trains, kLags): the sum of the `values` (bins + kLags) that follow a train's spikes.
  void sum_windows(const float* values, float* sums) const;
  // (trains, kLags): the pairs of one train's spikes, in one stretch, that lie so many bins apart.
  void count_pairs(float* pairs) const;

  Size trains, stretches, bins;

 private:
  std::vector<std::int32_t> bin_;  // by stretch, and then by train
  std::vector<Size> starts_;
};

}  // namespace factory::signal
