// Random synapses with a fixed in-degree, and the delivery of spikes through them.
#pragma once

#include <vector>

#include "spiking/pages.hpp"
#include "spiking/random.hpp"

namespace factory::spiking {

constexpr int kTile = 256;  // neurons that share one vector of bits

struct Circuit {
  Size excitatory, inhibitory;                // neurons; the excitatory come first
  Size excitatory_inputs, inhibitory_inputs;  // of each neuron
  std::uint64_t seed;

  Size neurons() const { return excitatory + inhibitory; }
  Size inputs() const { return excitatory_inputs + inhibitory_inputs; }
  Size tiles() const { return (neurons() + kTile - 1) / kTile; }
};

// A neuron's sources, the excitatory first, drawn with replacement.
void draw_sources(const Circuit& circuit, Size target, std::int32_t* sources);

// What reaches each neuron in a step is one word: excitatory spikes in its low half, inhibitory in
// its high half.
class Wiring {
 public:
  // Each synapse takes one of `lags`, at random: how many steps it is slower than the fastest.
  Wiring(const Circuit& circuit, const std::vector<std::int32_t>& lags);

  // Sends one step's spikes, the excitatory first, and returns the words that now arrive.
  // The caller clears them. `next` is a hint: the spikes that the next call will send.
  std::uint32_t* deliver(const std::vector<std::int32_t>& spikes,
                         const std::vector<std::int32_t>& next);

 private:
  void set_bits();
  template <class Each>
  void list(Each each_synapse);
  void add_rows(const std::vector<std::int32_t>& spikes, const std::vector<std::int32_t>& next);

  Circuit circuit_;
  // Where all delays are equal, a source's targets are a row of bits: an eighth of a byte for each
  // pair is less to read than a list of a tenth of them. A last row is empty.
  Large<Aligned<Words>> bits_;
  // By source, the synapses that are not in `bits_`, as offsets into the ring.
  Large<std::uint32_t> listed_;
  std::vector<std::uint32_t> firsts_;  // where each source's begin, and the end
  std::vector<Aligned<Words>> ring_, bytes_;
  std::vector<const Aligned<Words>*> rows_;
  Size now_ = 0;  // a place in the ring, in words
};

}  // namespace factory::spiking
