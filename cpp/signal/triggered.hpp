// Spike-triggered averages, of trains and of copies whose intervals are shuffled.
#pragma once

#include "signal/trains.hpp"

namespace factory::signal {

constexpr std::int64_t kLevels = 1 << 14;  // the signal's values are below this
constexpr std::int64_t kOverread = 32;     // values that must follow the signal's end

// Fills (trains, 1 + shuffles, window). Windows that pass the end are dropped; a train with none
// left gives zeros. Every train's shuffles start from the same seed.
// The signal is in whole numbers because reading it is what limits the speed.
void triggered_averages(const std::uint16_t* signal, std::int64_t samples, const Trains& trains,
                        std::int64_t window, std::int64_t shuffles, std::uint64_t seed,
                        float* averages);

}  // namespace factory::signal
