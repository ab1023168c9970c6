// Spike trains, one after another.
#pragma once

#include <cstdint>

namespace factory::signal {

struct Trains {
  std::int64_t count;
  const std::int64_t* starts;  // (count + 1)
  const std::int32_t* steps;   // each train's in rising order
};

}  // namespace factory::signal
