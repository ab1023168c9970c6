// Brunel's (2000) network of leaky integrate-and-fire neurons, in NEST's order of updates.
#pragma once

#include "spiking/wiring.hpp"

namespace factory::spiking {

struct Network {
  Circuit circuit;
  std::vector<std::int32_t> delays;  // steps; each synapse takes one of these at random
  // For each neuron.
  const float *v_start_mv, *decay, *threshold_mv;
  const std::int32_t* refractory_steps;
  const bool* recorded;
  float reset_mv, excitatory_mv, inhibitory_mv;  // the last two are the jumps of V
  // Each neuron's external spikes in a step: the chance of more than 0, of more than 1, and so on.
  std::vector<double> drive_tail;
  Size drive_start, steps;
};

struct Activity {
  std::vector<std::int32_t> counts;          // (steps, 2): excitatory and inhibitory spikes
  std::vector<std::int32_t> neurons, steps;  // each spike of the recorded neurons
};

Activity simulate(const Network& network);

}  // namespace factory::spiking
