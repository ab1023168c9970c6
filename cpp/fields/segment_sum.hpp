// Weights times membrane currents, summed over the segments of each class in one pass.
#pragma once

#include "fields/threads.hpp"

namespace factory::fields {

class SegmentSum {
 public:
  // `weights` is (contacts, segments). `owners` gives each segment's class, numbered from 0.
  SegmentSum(const double* weights, const std::int32_t* owners, Size contacts, Size segments);

  // From (segments, samples) to (classes, contacts, samples). Real is float or double.
  template <class Real>
  void apply(const Real* currents, Size samples, int threads, double* sums) const;

  Size contacts, segments, classes = 0;

 private:
  std::vector<std::int32_t> owners_;
  std::vector<double> weights_;  // (segments, contacts)
};

}  // namespace factory::fields
