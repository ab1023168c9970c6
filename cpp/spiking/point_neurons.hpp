// The neurons of Fiers (2024), with conductance synapses and forward Euler steps.
// Units are ms, mV, pA, nS and pF.
#pragma once

#include <vector>

#include "signal/trains.hpp"

namespace factory::spiking {

enum class Neuron { kAdEx, kIzhikevich };

// Fills each train with spikes that are spread over the steps as a Poisson process's are.
void scatter_spikes(std::int64_t trains, const std::int64_t* starts, std::int64_t steps,
                    std::uint64_t seed, std::int32_t* spike_steps);

// One neuron. A negative weight is inhibitory. An input spike acts from the step after its own.
// Fills `v_mv` (steps), and returns the steps in which it fired.
std::vector<std::int32_t> drive_neuron(Neuron neuron, const signal::Trains& inputs,
                                       const float* weights_ns, std::int64_t steps, float* v_mv);

struct RecurrentNetwork {
  std::int64_t neurons, recorded_count, delay_steps, steps, most_spikes;
  const float* weights_ns;  // (sources, targets)
  const std::int32_t* recorded;
  float mean_pa, deviation_pa;  // of the depolarising current, which is new in every step
  std::uint64_t seed;
};

struct Firing {
  std::vector<std::int32_t> neurons, steps;
};

// Izhikevich neurons. Fills `v_mv` (recorded, steps). Stops once it has over `most_spikes`.
Firing run_recurrent(const RecurrentNetwork& network, float* v_mv);

}  // namespace factory::spiking
