#include "spiking/wiring.hpp"

#include <algorithm>
#include <numeric>

#include "simd/dispatch.hpp"

namespace factory::spiking {
namespace {

constexpr int kRows = 15;        // their count fits in four bits
constexpr int kMostGroups = 17;  // and that of so many groups in a byte
constexpr int kAhead = 4;        // spikes whose lists are on their way to the cache

// Adds three planes of bits into a sum and a carry.
FACTORY_INLINE void add_bits(Words a, Words b, Words c, Words& sum, Words& carry) {
  const Words odd = a ^ b;
  carry = (a & b) | (odd & c);
  sum = odd ^ c;
}

FACTORY_INLINE void swap_bits(Words& low, Words& high, int shift, std::uint32_t mask) {
  const Words difference = ((low >> shift) ^ high) & mask;
  high ^= difference;
  low ^= difference << shift;
}

// Counts the set bits of each column. Bit 8 b + k of a lane is added to byte b of bytes[k].
// The next group of rows follows this one in `rows`, and is fetched meanwhile.
DISPATCH void count_columns(const Aligned<Words>* const* rows, Size tiles, Aligned<Words>* bytes) {
  for (Size tile = 0; tile < tiles; ++tile, bytes += 8) {
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) {  // a cache line has two tiles
      __builtin_prefetch(rows[kRows + 7 * (tile % 2) + k] + tile, 0, 2);
    }
    Words planes[4], twos[7], fours[3];
    planes[0] = rows[0][tile].value;
#pragma GCC unroll 7
    for (int k = 0; k < 7; ++k) {
      add_bits(planes[0], rows[2 * k + 1][tile].value, rows[2 * k + 2][tile].value, planes[0],
               twos[k]);
    }
    planes[1] = twos[0];
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) {
      add_bits(planes[1], twos[2 * k + 1], twos[2 * k + 2], planes[1], fours[k]);
    }
    add_bits(fours[0], fours[1], fours[2], planes[2], planes[3]);
    // Transposed, plane k holds the whole count of bit k of every nibble.
    swap_bits(planes[0], planes[1], 1, 0x55555555), swap_bits(planes[2], planes[3], 1, 0x55555555);
    swap_bits(planes[0], planes[2], 2, 0x33333333), swap_bits(planes[1], planes[3], 2, 0x33333333);
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) {
      bytes[k].value += planes[k] & 0x0f0f0f0f;
      bytes[k + 4].value += planes[k] >> 4 & 0x0f0f0f0f;
    }
  }
}

// Bit j of lane l is neuron 8 j + l of its tile. Leaves `bytes` at zero.
DISPATCH void widen(Aligned<Words>* bytes, Size tiles, int shift, Aligned<Words>* words) {
  for (Size tile = 0; tile < tiles; ++tile, bytes += 8, words += 32) {
    for (int k = 0; k < 8; ++k) {
      const Words four = bytes[k].value;
      bytes[k].value = Words{};
#pragma GCC unroll 4
      for (int b = 0; b < 4; ++b) words[8 * b + k].value += (four >> 8 * b & 255) << shift;
    }
  }
}

DISPATCH void draw_below(Random& random, std::uint32_t limit, std::int32_t offset, Size count,
                         std::int32_t* out) {
  for (Size first = 0; first < count; first += 8) {
    const Words bits = random.next();
    for (int k = 0; k < std::min<Size>(8, count - first); ++k) {
      out[first + k] = offset + std::int32_t(std::uint64_t(bits[k]) * limit >> 32);
    }
  }
}

}  // namespace

void draw_sources(const Circuit& circuit, Size target, std::int32_t* sources) {
  Random random(circuit.seed, 2 * target + 2);
  draw_below(random, circuit.excitatory, 0, circuit.excitatory_inputs, sources);
  draw_below(random, circuit.inhibitory, circuit.excitatory, circuit.inhibitory_inputs,
             sources + circuit.excitatory_inputs);
}

Wiring::Wiring(const Circuit& circuit, const std::vector<std::int32_t>& lags)
    : circuit_(circuit), bytes_(8 * circuit.tiles()) {
  const Size tiles = circuit.tiles(), inputs = circuit.inputs();
  const Size longest = *std::max_element(lags.begin(), lags.end());
  ring_.resize((longest + 1) * tiles * 32);
  if (longest == 0) {
    set_bits();
    return;
  }
  std::vector<std::int32_t> sources(inputs), choices(inputs);
  list([&](auto visit) {
    for (Size target = 0; target < circuit.neurons(); ++target) {
      draw_sources(circuit, target, sources.data());
      Random random(circuit.seed, 2 * target + 3);
      draw_below(random, lags.size(), 0, inputs, choices.data());
      for (Size k = 0; k < inputs; ++k)
        visit(sources[k], lags[choices[k]] * tiles * kTile + target);
    }
  });
}

// `each_synapse` calls its argument with every source and offset: once to count, and once to fill.
template <class Each>
void Wiring::list(Each each_synapse) {
  firsts_.assign(circuit_.neurons() + 1, 0);
  each_synapse([&](Size source, Size) { ++firsts_[source]; });
  std::partial_sum(firsts_.begin(), firsts_.end(), firsts_.begin());
  listed_.resize(firsts_.back());
  each_synapse([&](Size source, Size offset) { listed_[--firsts_[source]] = offset; });
}

void Wiring::set_bits() {
  const Size neurons = circuit_.neurons(), tiles = circuit_.tiles();
  bits_.resize((neurons + 1) * tiles);
  std::vector<std::int32_t> sources(circuit_.inputs()), again(circuit_.inputs());
  std::vector<std::pair<std::int32_t, std::int32_t>> repeats;
  std::vector<std::uint32_t> column(8 * neurons);  // one tile of every row, which fits in the cache
  for (Size tile = 0; tile < tiles; ++tile) {
    for (Size target = tile * kTile; target < std::min(neurons, (tile + 1) * kTile); ++target) {
      draw_sources(circuit_, target, sources.data());
      const std::uint32_t bit = 1u << (target / 8 % 32);
      std::uint32_t* lane = &column[target % 8 * neurons];
      Size count = 0;
      for (const std::int32_t source : sources) {
        again[count] = source;
        count += (lane[source] & bit) != 0;
        lane[source] |= bit;
      }
      for (Size k = 0; k < count; ++k) repeats.emplace_back(again[k], target);
    }
    for (Size source = 0; source < neurons; ++source) {
      Words& bits = bits_[source * tiles + tile].value;
      for (int k = 0; k < 8; ++k) bits[k] = column[k * neurons + source];
    }
    std::fill(column.begin(), column.end(), 0);
  }
  list([&](auto visit) {
    for (const auto& [source, target] : repeats) visit(source, target);
  });
}

std::uint32_t* Wiring::deliver(const std::vector<std::int32_t>& spikes,
                               const std::vector<std::int32_t>& next) {
  auto* ring = reinterpret_cast<std::uint32_t*>(ring_.data());
  const std::uint32_t size = 8 * ring_.size(), now = now_;
  now_ = (now_ + circuit_.tiles() * kTile) % size;
  if (!bits_.empty()) add_rows(spikes, next);
  for (std::size_t k = 0; k < spikes.size(); ++k) {
    if (const std::size_t ahead = k + kAhead; ahead < spikes.size() + next.size()) {
      const Size soon = ahead < spikes.size() ? spikes[ahead] : next[ahead - spikes.size()];
      const Size stop = std::min(firsts_[soon + 1], firsts_[soon] + 96);
      for (Size place = firsts_[soon]; place < stop; place += 16)
        __builtin_prefetch(&listed_[place]);
    }
    const std::uint32_t one = spikes[k] < circuit_.excitatory ? 1 : 1 << 16;
    const std::uint32_t* offset = listed_.data() + firsts_[spikes[k]];
    const std::uint32_t* const end = listed_.data() + firsts_[spikes[k] + 1];
    if (bits_.empty()) {
#pragma GCC unroll 4
      for (; offset < end; ++offset)
        ring[std::min(now + *offset, now + *offset - size)] += one;  // wraps
    } else {
#pragma GCC unroll 4
      for (; offset < end; ++offset) ring[*offset] += one;
    }
  }
  return ring + now;
}

void Wiring::add_rows(const std::vector<std::int32_t>& spikes,
                      const std::vector<std::int32_t>& next) {
  const Size tiles = circuit_.tiles();
  const auto add_groups = [&](auto first, auto stop) {
    for (; first < stop; ++first) rows_.push_back(&bits_[*first * tiles]);
    while (rows_.size() % kRows) rows_.push_back(&bits_[circuit_.neurons() * tiles]);
    return Size(rows_.size()) / kRows;
  };
  rows_.clear();
  const auto inhibitory = std::partition_point(
      spikes.begin(), spikes.end(), [&](Size source) { return source < circuit_.excitatory; });
  const Size split = add_groups(spikes.begin(), inhibitory),
             groups = add_groups(inhibitory, spikes.end());
  add_groups(next.begin(), next.begin() + std::min<Size>(kRows, next.size()));
  rows_.resize((groups + 1) * kRows, bits_.data());
  for (Size group = 0; group < groups; ++group) {
    count_columns(&rows_[group * kRows], tiles, bytes_.data());
    if (const Size done = group + 1; done % kMostGroups == 0 || done == split || done == groups) {
      widen(bytes_.data(), tiles, group < split ? 0 : 16, ring_.data());
    }
  }
}

}  // namespace factory::spiking
