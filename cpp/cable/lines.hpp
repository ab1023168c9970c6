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

template <int kCurves, int kLowestMv, int kHighestMv, bool kForEachLane>
class Lines {
  // Loads are what limits the reading. With eight lanes one load can take eight curves' intercepts,
  // and the next their slopes. Any other curves lie in pairs: two intercepts, then two slopes.
  static constexpr int kOctets = kLanes == 8 ? (kCurves + 2) / 8 : 0;
  static constexpr int kPairs = (std::max(kCurves - 8 * kOctets, 0) + 1) / 2;
  static constexpr int kWidth = kOctets ? 16 * kOctets + (kPairs + 1) / 2 * 8 : 4 * kPairs;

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
    Lanes voltages_mv[8];
    simd::spread_eight(v_mv, voltages_mv);
#pragma GCC unroll 16
    for (int octet = 0; octet < kOctets; ++octet) {
      Lanes of_lane[8];
#pragma GCC unroll 8
      for (int lane = 0; lane < 8; ++lane) {
        const Lanes* line = reinterpret_cast<const Lanes*>(data + 16 * octet + starts[lane]);
        of_lane[lane] = line[0] + line[1] * voltages_mv[lane];
      }
      simd::transpose_eight(of_lane, curves + 8 * octet);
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
