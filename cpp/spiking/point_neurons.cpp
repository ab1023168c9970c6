#include "spiking/point_neurons.hpp"

#include <algorithm>
#include <array>

#include "simd/dispatch.hpp"
#include "spiking/draws.hpp"

namespace factory::spiking {
namespace {

constexpr double kDt = 0.1, kSynapseDecay = 1 - kDt / 7, kInhibitoryMv = -80;

// `v` is the voltage and `w` the adaptation current. Each step takes both slopes from before it.
struct AdEx {
  static constexpr double kRestMv = -65, kPeakMv = 40, kResetMv = -53, kJumpPa = 65;

  static void step(double& v, double& w, double input_pa) {
    const double own_pa = 4.3 * (kRestMv - v + 0.8 * std::exp((v + 52) * (1 / 0.8))) - w;
    w += kDt / 88 * (-0.8 * (v - kRestMv) - w);
    v += kDt / 104 * (own_pa + input_pa);
  }
};

struct Izhikevich {
  static constexpr float kRestMv = -60, kPeakMv = 35, kResetMv = -50, kJumpPa = 100;

  template <class Real>
  static FACTORY_INLINE void step(Real& v, Real& w, Real input_pa) {
    const Real own_pa = Real(0.7) * (v - kRestMv) * (v + 40) - w;
    w += Real(kDt * 0.03) * (-2 * (v - kRestMv) - w);
    v += Real(kDt / 100) * (own_pa + input_pa);
  }
};

template <class Model>
std::vector<std::int32_t> drive(const signal::Trains& inputs, const float* weights_ns, Size steps,
                                float* v_mv) {
  [[maybe_unused]] const simd::FlushDenormals flush;
  constexpr Size kBlock = 1 << 15;  // steps whose input is gathered in the cache
  std::vector<std::array<double, 2>> arriving_ns(kBlock);
  std::vector<Size> next(inputs.starts, inputs.starts + inputs.count);
  std::vector<std::int32_t> fired;
  double v = Model::kRestMv, w = 0, excitatory_ns = 0, inhibitory_ns = 0;
  for (Size first = 0; first < steps; first += kBlock) {
    const Size stop = std::min(first + kBlock, steps);
    for (Size train = 0; train < inputs.count; ++train) {
      const double weight = weights_ns[train];
      for (Size& i = next[train]; weight && i < inputs.starts[train + 1] && inputs.steps[i] < stop;
           ++i) {
        arriving_ns[inputs.steps[i] - first][weight < 0] += std::fabs(weight);
      }
    }
    for (Size step = first; step < stop; ++step) {
      Model::step(v, w, inhibitory_ns * (kInhibitoryMv - v) - excitatory_ns * v);
      if (v > Model::kPeakMv) v = Model::kResetMv, w += Model::kJumpPa, fired.push_back(step);
      v_mv[step] = float(v);
      auto& arriving = arriving_ns[step - first];
      excitatory_ns = excitatory_ns * kSynapseDecay + arriving[0];
      inhibitory_ns = inhibitory_ns * kSynapseDecay + arriving[1];
      arriving = {};
    }
  }
  return fired;
}

DISPATCH void fill_normal(Random& shared, Size count, float* values) {
  Random random = shared;
  for (Size i = 0; i < count; i += kDraws) draw_normal(random, values + i);
  shared = random;
}

DISPATCH void fill_exponential(Random random, Size count, float* values) {
  for (Size i = 0; i < count; i += kDraws) draw_exponential(random, values + i);
}

struct Population {
  std::vector<float> v_mv, w_pa, excitatory_ns, inhibitory_ns, noise;
};

// Returns how many neurons have reached their peak.
DISPATCH int step_all(Population& all, float mean_pa, float deviation_pa) {
  float *v = all.v_mv.data(), *w = all.w_pa.data(), *noise = all.noise.data();
  float *excitatory = all.excitatory_ns.data(), *inhibitory = all.inhibitory_ns.data();
  const Size count = all.v_mv.size();
  int peaked = 0;
#pragma omp simd reduction(+ : peaked)
  for (Size i = 0; i < count; ++i) {
    const float synaptic_pa = inhibitory[i] * (float(kInhibitoryMv) - v[i]) - excitatory[i] * v[i];
    Izhikevich::step(v[i], w[i], synaptic_pa + mean_pa + deviation_pa * noise[i]);
    excitatory[i] *= float(kSynapseDecay), inhibitory[i] *= float(kSynapseDecay);
    peaked += v[i] >= Izhikevich::kPeakMv;
  }
  return peaked;
}

}  // namespace

void scatter_spikes(Size trains, const Size* starts, Size steps, std::uint64_t seed,
                    std::int32_t* spike_steps) {
  std::vector<float> gaps;
  for (Size train = 0; train < trains; ++train) {
    // Exponential gaps, stretched to fill the time, are those between sorted uniform numbers.
    const Size count = starts[train + 1] - starts[train];
    gaps.resize(count + kDraws);
    fill_exponential(Random(seed, train), count + 1, gaps.data());
    double total = 0, time = 0;
    for (Size i = 0; i <= count; ++i) total += gaps[i];
    const double stretch = steps / total;
    for (Size i = 0; i < count; ++i) {
      spike_steps[starts[train] + i] = std::min(Size((time += gaps[i]) * stretch), steps - 1);
    }
  }
}

std::vector<std::int32_t> drive_neuron(Neuron neuron, const signal::Trains& inputs,
                                       const float* weights_ns, Size steps, float* v_mv) {
  return (neuron == Neuron::kAdEx ? drive<AdEx> : drive<Izhikevich>)(inputs, weights_ns, steps,
                                                                     v_mv);
}

Firing run_recurrent(const RecurrentNetwork& network, float* v_mv) {
  [[maybe_unused]] const simd::FlushDenormals flush;
  const Size count = network.neurons;
  std::fill_n(v_mv, network.recorded_count * network.steps, 0.f);  // in case it stops early
  const std::vector<float> zeros(count);
  Population all{std::vector<float>(count, Izhikevich::kRestMv), zeros, zeros, zeros,
                 std::vector<float>(count + kDraws)};
  std::vector<std::vector<std::pair<float*, float>>> synapses(count);
  for (Size i = 0; i < count * count; ++i) {
    const float weight = network.weights_ns[i];
    auto& conductances = weight > 0 ? all.excitatory_ns : all.inhibitory_ns;
    if (weight) synapses[i / count].push_back({&conductances[i % count], std::fabs(weight)});
  }
  Random random(network.seed, 0);
  Firing firing;
  std::size_t delivered = 0;
  for (Size step = 0; step < network.steps && Size(firing.steps.size()) <= network.most_spikes;
       ++step) {
    fill_normal(random, count, all.noise.data());
    int peaked = step_all(all, network.mean_pa, network.deviation_pa);
    for (Size i = 0; peaked; ++i) {
      if (!(all.v_mv[i] >= Izhikevich::kPeakMv)) continue;
      all.v_mv[i] = Izhikevich::kResetMv, all.w_pa[i] += Izhikevich::kJumpPa, --peaked;
      firing.neurons.push_back(i), firing.steps.push_back(step);
    }
    for (Size r = 0; r < network.recorded_count; ++r) {
      v_mv[r * network.steps + step] = all.v_mv[network.recorded[r]];
    }
    for (; delivered < firing.steps.size() && firing.steps[delivered] + network.delay_steps <= step;
         ++delivered) {
      for (const auto& [conductance, weight] : synapses[firing.neurons[delivered]])
        *conductance += weight;
    }
  }
  return firing;
}

}  // namespace factory::spiking
