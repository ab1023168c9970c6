#include "spiking/brunel.hpp"

#include <algorithm>
#include <cmath>

#include "simd/dispatch.hpp"

namespace factory::spiking {
namespace {

using Floats = float __attribute__((vector_size(32)));
using Ints = std::int32_t __attribute__((vector_size(32)));
using Shorts = std::int16_t __attribute__((vector_size(32)));

// A refractory neuron's V is NaN: input is then lost, and no threshold is reached, with no test.
struct Neurons {
  std::vector<Aligned<Floats>> v_mv, decay, threshold_mv;
};

std::vector<Aligned<Floats>> padded(const float* values, const Circuit& circuit) {
  std::vector<Aligned<Floats>> result(32 * circuit.tiles(), {NAN - Floats{}});
  std::copy_n(values, circuit.neurons(), reinterpret_cast<float*>(result.data()));
  return result;
}

// A Poisson count is the number of these limits that 16 random bits fall below. They are rounded at
// random in every step, so that on average the chances are exact.
void draw_limits(const std::vector<double>& tail, Random& random,
                 std::vector<std::int16_t>& limits) {
  const double dither = random.next()[0] * 0x1p-32;
  for (const double chance : tail) {
    const int limit = std::min(int(chance * 65536 + dither), 65535);
    if (limit > 0) limits.push_back(std::int16_t(limit - 32768));
  }
}

DISPATCH void advance(Neurons& neurons, const Network& network,
                      const std::vector<std::int16_t>& limits, Random& generator,
                      Aligned<Words>* arriving, std::vector<std::int32_t>& spikes) {
  constexpr int kDraws = 4;  // vectors that share each look at a limit
  Random random = generator;
  const float excitatory_mv = network.excitatory_mv, inhibitory_mv = network.inhibitory_mv;
  Aligned<Floats>* v_mv = neurons.v_mv.data();
  const Aligned<Floats>*decay = neurons.decay.data(), *threshold_mv = neurons.threshold_mv.data();
  const Size tiles = network.circuit.tiles();
  for (Size tile = 0, i = 0; tile < tiles; ++tile) {
    Words fired{};
    for (int part = 0; part < 16 / kDraws; ++part) {
      Shorts bits[kDraws], drive[kDraws] = {};
#pragma GCC unroll 4
      for (int k = 0; k < kDraws; ++k) bits[k] = Shorts(random.next());
      for (const std::int16_t limit : limits) {
#pragma GCC unroll 4
        for (int k = 0; k < kDraws; ++k) drive[k] -= bits[k] < limit;
      }
#pragma GCC unroll 8
      for (int k = 0; k < 2 * kDraws; ++k, ++i) {
        const Words pair = Words(drive[k / 2]), inputs = arriving[i].value;
        const Words excitatory = (inputs & 0xffff) + (k % 2 ? pair >> 16 : pair & 0xffff);
        arriving[i].value = Words{};
        const Floats jump_mv = excitatory_mv * __builtin_convertvector(Ints(excitatory), Floats) +
                               inhibitory_mv * __builtin_convertvector(Ints(inputs >> 16), Floats);
        v_mv[i].value = v_mv[i].value * decay[i].value + jump_mv;
        fired = fired + fired - Words(v_mv[i].value >= threshold_mv[i].value);
      }
    }
    for (int lane = 0; lane < 8; lane += 2) {
      for (auto set = std::uint64_t(fired[lane + 1]) << 32 | fired[lane]; set; set &= set - 1) {
        const int bit = __builtin_ctzll(set);
        spikes.push_back(tile * kTile + 8 * (31 - bit % 32) + lane + bit / 32);
      }
    }
  }
  generator = random;
}

}  // namespace

Activity simulate(const Network& network) {
  [[maybe_unused]] const simd::FlushDenormals flush;
  const Circuit& circuit = network.circuit;
  const Size shortest = *std::min_element(network.delays.begin(), network.delays.end());
  std::vector<std::int32_t> lags = network.delays;
  for (auto& lag : lags) lag -= shortest;
  Wiring wiring(circuit, lags);
  Neurons neurons{padded(network.v_start_mv, circuit), padded(network.decay, circuit),
                  padded(network.threshold_mv, circuit)};
  float* v_mv = reinterpret_cast<float*>(neurons.v_mv.data());
  const std::int32_t* refractory = network.refractory_steps;
  const Size slots = *std::max_element(refractory, refractory + circuit.neurons()) + 2;
  std::vector<std::vector<std::int32_t>> travelling(shortest), waking(slots);
  std::vector<std::int16_t> limits;
  Random drive(circuit.seed, 0), dither(circuit.seed, 1);
  Activity activity;

  for (Size step = 0; step < network.steps; ++step) {
    const Size slot = step % slots;
    for (const std::int32_t neuron : waking[slot]) v_mv[neuron] = network.reset_mv;
    waking[slot].clear();
    limits.clear();
    if (step >= network.drive_start) draw_limits(network.drive_tail, dither, limits);
    auto& spikes = travelling[step % shortest];
    auto* arriving = reinterpret_cast<Aligned<Words>*>(
        wiring.deliver(spikes, travelling[(step + 1) % shortest]));
    spikes.clear();
    advance(neurons, network, limits, drive, arriving, spikes);

    const auto inhibitory = std::partition(spikes.begin(), spikes.end(), [&](std::int32_t neuron) {
      return neuron < circuit.excitatory;
    });
    activity.counts.push_back(inhibitory - spikes.begin());
    activity.counts.push_back(spikes.end() - inhibitory);
    for (const std::int32_t neuron : spikes) {
      v_mv[neuron] = NAN;
      const Size due = slot + refractory[neuron] + 1;
      waking[due < slots ? due : due - slots].push_back(neuron);
      if (network.recorded[neuron]) {
        activity.neurons.push_back(neuron);
        activity.steps.push_back(step);
      }
    }
  }
  return activity;
}

}  // namespace factory::spiking
