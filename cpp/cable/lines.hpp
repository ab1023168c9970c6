// Straight lines that stand in for functions of voltage, laid out to be read in all lanes at once.
//
// A row covers a short voltage interval and holds a line for every curve. A lane therefore reads
// consecutive memory, and shuffles turn those reads into vectors: several times cheaper than
// gathers or exponentials.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "simd/math.hpp"

namespace factory::cable {

using simd::Ints;
using simd::kLanes;
using simd::Lanes;

// A power of two, so that rows end on the round voltages where models tend to switch formulas.
constexpr int kRowsPerMv = 16;

// Where each lane's row starts in a table, in floats.
struct Position {
  alignas(Lanes) std::uint32_t starts[kLanes];
};

// Fills each group of four lanes with curves of its lane K: 0 to 3 in `low`, and 4 to 7 in `high`.
// A lane's voltage is spread by shuffles, since a broadcast would take a load.
template <int K>
FACTORY_INLINE void read_octet(const float* data, const std::uint32_t* starts, Lanes v_mv,
                               Lanes& low, Lanes& high) {
  const auto line = [&](int lane) { return reinterpret_cast<const Lanes*>(data + starts[lane]); };
#define FACTORY_FOUR(first) first, first + 1, first + 2, first + 3
#define FACTORY_EIGHT(first) FACTORY_FOUR(first), FACTORY_FOUR(first + 4)
#if FACTORY_LANES == 16
#define FACTORY_SPREAD(k) k, k, k, k, k, k, k, k
  // One load has a lane's intercepts and slopes. Two lanes then share each multiplication.
  const auto of_two = [](Lanes a, Lanes b, Lanes their_mv) {
    return FACTORY_SHUFFLE(a, b, FACTORY_EIGHT(0), FACTORY_EIGHT(16)) +
           FACTORY_SHUFFLE(a, b, FACTORY_EIGHT(8), FACTORY_EIGHT(24)) * their_mv;
  };
  const Lanes a = of_two(*line(K), *line(K + 4),
                         FACTORY_SHUFFLE(v_mv, v_mv, FACTORY_SPREAD(K), FACTORY_SPREAD(K + 4)));
  const Lanes b =
      of_two(*line(K + 8), *line(K + 12),
             FACTORY_SHUFFLE(v_mv, v_mv, FACTORY_SPREAD(K + 8), FACTORY_SPREAD(K + 12)));
  low = FACTORY_SHUFFLE(a, b, FACTORY_FOUR(0), FACTORY_FOUR(8), FACTORY_FOUR(16), FACTORY_FOUR(24));
  high =
      FACTORY_SHUFFLE(a, b, FACTORY_FOUR(4), FACTORY_FOUR(12), FACTORY_FOUR(20), FACTORY_FOUR(28));
#elif FACTORY_LANES == 8
  const Lanes first_mv = FACTORY_SHUFFLE(v_mv, v_mv, FACTORY_FOUR(0), FACTORY_FOUR(0));
  const Lanes second_mv = FACTORY_SHUFFLE(v_mv, v_mv, FACTORY_FOUR(4), FACTORY_FOUR(4));
  const Lanes a = line(K)[0] + line(K)[1] * simd::pick<K, K, K, K>(first_mv, first_mv);
  const Lanes b = line(K + 4)[0] + line(K + 4)[1] * simd::pick<K, K, K, K>(second_mv, second_mv);
  low = FACTORY_SHUFFLE(a, b, FACTORY_FOUR(0), FACTORY_FOUR(8));
  high = FACTORY_SHUFFLE(a, b, FACTORY_FOUR(4), FACTORY_FOUR(12));
#endif
}

template <int kCurves, int kLowestMv, int kHighestMv, bool kForEachLane>
class Lines {
  // Loads are what limits the reading. So where a load can take eight floats or more, the curves
  // lie in octets: eight intercepts, then eight slopes. Any others lie in pairs, in the same way.
  static constexpr int kOctets = kLanes >= 8 ? (kCurves + 2) / 8 : 0;
  static constexpr int kPairs = (std::max(kCurves - 8 * kOctets, 0) + 1) / 2;
  static constexpr int kUsed = 16 * kOctets + 4 * kPairs;
  // An octet is read by aligned loads.
  static constexpr int kWidth = kOctets ? (kUsed + kLanes - 1) / kLanes * kLanes : kUsed;

 public:
  // Voltages out of range land on the first or the last row, so those two are never usable.
  static constexpr int kRows = (kHighestMv - kLowestMv) * kRowsPerMv + 1;
  using Curves = std::array<Lanes, 8 * kOctets + 2 * kPairs>;

  Lines() : memory_(kRows * kWidth * (kForEachLane ? kLanes : 1) / 16 + 1) {}

  static double start_mv(int row) { return kLowestMv + double(row) / kRowsPerMv; }

  void set(int lane, int row, int curve, float at_0_mv, float per_mv) {
    const bool in_an_octet = curve < 8 * kOctets;
    const int column = in_an_octet ? curve / 8 * 16 + curve % 8 : curve / 2 * 4 + curve % 2;
    float* line = memory_[0].values + (lane * kRows + row) * kWidth + column;
    line[0] = at_0_mv, line[in_an_octet ? 8 : 2] = per_mv;
  }

  void mark_unusable(int lane, int row) { set(lane, row, 0, NAN, 0); }

  const float* data() const { return memory_[0].values; }

  static FACTORY_INLINE void locate(Lanes v_mv, Position& position) {
    const Lanes place = v_mv * float(kRowsPerMv) - float(kLowestMv * kRowsPerMv);
    Ints row = simd::index_or_last(place, kRows - 1);
    if constexpr (kForEachLane) row += simd::lane_numbers() * kRows;
    const Ints starts = row * kWidth;
    std::memcpy(position.starts, &starts, sizeof starts);
  }

  // The first curve is NaN in each lane whose row is unusable. `data` is that of `data()`, which
  // the caller can keep in a register.
  static FACTORY_INLINE Curves read(const float* data, const Position& position, Lanes v_mv) {
    Curves curves;
    if constexpr (kOctets > 0) read_octets(data, position.starts, v_mv, curves.data());
    read_pairs(data + 16 * kOctets, position.starts, v_mv, curves.data() + 8 * kOctets);
    return curves;
  }

 private:
  static FACTORY_INLINE void read_octets(const float* data, const std::uint32_t* starts, Lanes v_mv,
                                         Lanes* curves) {
#pragma GCC unroll 16
    for (int octet = 0; octet < kOctets; ++octet, data += 16, curves += 8) {
      Lanes low[4], high[4];
      read_octet<0>(data, starts, v_mv, low[0], high[0]);
      read_octet<1>(data, starts, v_mv, low[1], high[1]);
      read_octet<2>(data, starts, v_mv, low[2], high[2]);
      read_octet<3>(data, starts, v_mv, low[3], high[3]);
      simd::transpose_four(low, curves), simd::transpose_four(high, curves + 4);
    }
  }

  static FACTORY_INLINE void read_pairs(const float* data, const std::uint32_t* starts, Lanes v_mv,
                                        Lanes* curves) {
    using simd::load_groups;
    using simd::pick;
    const Lanes v_ab = pick<0, 0, 1, 1>(v_mv, v_mv), v_cd = pick<2, 2, 3, 3>(v_mv, v_mv);
#pragma GCC unroll 32
    for (int pair = 0; pair < kPairs; ++pair) {
      const float* column = data + 4 * pair;
      const Lanes a = load_groups(column, starts), b = load_groups(column, starts + 1);
      const Lanes c = load_groups(column, starts + 2), d = load_groups(column, starts + 3);
      const Lanes ab = pick<0, 1, 0, 1>(a, b) + pick<2, 3, 2, 3>(a, b) * v_ab;
      const Lanes cd = pick<0, 1, 0, 1>(c, d) + pick<2, 3, 2, 3>(c, d) * v_cd;
      curves[2 * pair] = pick<0, 2, 0, 2>(ab, cd);
      curves[2 * pair + 1] = pick<1, 3, 1, 3>(ab, cd);
    }
  }

  struct alignas(64) CacheLine {
    float values[16];
  };
  std::vector<CacheLine> memory_;
};

}  // namespace factory::cable
