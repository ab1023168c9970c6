// The trials that share the lanes: their commands go in, and their samples come out, in blocks.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "cable/abi.hpp"
#include "simd/lanes.hpp"

namespace factory::cable {

using simd::kLanes;
using simd::Lanes;

// Steps between two exchanges with memory, since a lane's arrays lie far from the next lane's.
constexpr std::int64_t kBlockSteps = 64;
// A value at the start of each step of a block, and at the end of the last.
using Block = std::array<Lanes, kBlockSteps + 1>;

class LaneTrials {
 public:
  LaneTrials(const Trial* first, std::int64_t available)
      : first_(first), count_(int(std::min<std::int64_t>(kLanes, available))) {
    for (int lane = 0; lane < count_; ++lane) {
      const Injection* injection = first[lane].injection;
      steps_ = std::max(steps_, injection->steps);
      same_injection_ &= injection == first->injection;
      nudged_ |= injection->target_mv != nullptr;
    }
  }

  // Spare lanes repeat the last trial.
  const Trial& operator[](int lane) const { return first_[std::min(lane, count_ - 1)]; }
  std::int64_t steps() const { return steps_; }
  bool nudged() const { return nudged_; }

  // Whether the two start from the same settled cells.
  bool settle_like(const LaneTrials& other) const {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Trial &ours = (*this)[lane], &theirs = other[lane];
      if (ours.row != theirs.row) return false;
      if (ours.injection->holding != theirs.injection->holding) return false;
    }
    return true;
  }

  // A lane that has ended keeps its last command until the longest ends.
  void read_commands(std::int64_t first_step, Block& command) const {
    fill(command, [first_step](const Injection& injection, std::int64_t k) {
      return injection.command[std::min(first_step + k, injection.steps - 1)];
    });
  }

  // The voltages to be reached at the end of each step; NaN where there is none.
  void read_targets(std::int64_t first_step, Block& target_mv) const {
    fill(target_mv, [first_step](const Injection& injection, std::int64_t k) {
      const std::int64_t end = first_step + k + 1;
      return injection.target_mv && end < injection.steps ? injection.target_mv[end] : double(NAN);
    });
  }

  // Stores the samples whose times lie within the block.
  void write(std::int64_t first_step, int channel, const Block& values) const {
    for (int lane = 0; lane < count_; ++lane) {
      const Injection& injection = *first_[lane].injection;
      float* trace = first_[lane].traces + channel * injection.samples;
      const double stride = injection.steps_per_sample;
      const auto sample_from = [&](std::int64_t step) {
        return std::min(injection.samples, std::int64_t(std::ceil(step / stride)));
      };
      const std::int64_t first = sample_from(first_step);
      const std::int64_t stop = sample_from(first_step + kBlockSteps);
      if (const std::int64_t whole = std::int64_t(stride); whole == stride) {
        for (std::int64_t n = first; n < stop; ++n) trace[n] = values[n * whole - first_step][lane];
        continue;
      }
      for (std::int64_t n = first; n < stop; ++n) {
        const double place = n * stride - first_step;
        const int k = std::min(int(place), int(kBlockSteps - 1));
        trace[n] = values[k][lane] + float(place - k) * (values[k + 1][lane] - values[k][lane]);
      }
    }
  }

 private:
  template <class Value>
  void fill(Block& block, Value value) const {
    if (same_injection_) {
      for (int k = 0; k < kBlockSteps; ++k) block[k] = simd::splat(value(*first_->injection, k));
      return;
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      const Injection& injection = *(*this)[lane].injection;
      for (int k = 0; k < kBlockSteps; ++k) block[k][lane] = float(value(injection, k));
    }
  }

  const Trial* first_;
  int count_;
  std::int64_t steps_ = 0;
  bool same_injection_ = true, nudged_ = false;
};

}  // namespace factory::cable
