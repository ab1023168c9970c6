// Functions of voltage alone (steady states, step factors), read from one table per membrane.
//
// A row covers a short voltage interval and holds a straight line for every curve, two curves to
// four floats. A lane therefore reads consecutive memory, and shuffles turn those reads into
// vectors: several times cheaper than gathers or exponentials.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "simd/math.hpp"

namespace factory::cable {

using simd::Ints;
using simd::kLanes;
using simd::Lanes;

// A power of two, so that rows end on the round voltages where models tend to switch formulas.
constexpr int kRowsPerMv = 16;
constexpr int kLowestMv = -320, kHighestMv = 192;
constexpr int kRows = (kHighestMv - kLowestMv) * kRowsPerMv;
// A row whose line is further than this from a curve, relatively, is not used. A smooth curve
// stays well below it; a jump, a pole or a very steep stretch does not.
constexpr double kWorstFit = 1e-3;
// Beyond this a lane has diverged, and is not worth the slow formulas.
constexpr float kDivergedMv = 1e5f;

// Where each lane's voltage falls in a table.
struct Position {
  alignas(Lanes) std::uint32_t rows[kLanes];
  Lanes fraction;
};

template <class Membrane>
class CurveTable {
  static constexpr int kCurves = Membrane::kCurves, kPairs = (kCurves + 1) / 2, kWidth = 4 * kPairs;

 public:
  using Curves = std::array<Lanes, 2 * kPairs>;

  CurveTable() : table_(kRows * kWidth) {
    if (kCurves == 0) return;
    Values typical{};
    for (double v = -99.9; v < 50; v += 1) {
      const Values values = formulas(v);
      for (int c = 0; c < kCurves; ++c) typical[c] = std::fmax(typical[c], std::fabs(values[c]));
    }
    // Voltages out of range land on the first or the last row, so those two are never fitted.
    for (int row = 0; row < kRows; ++row) {
      if (row == 0 || row == kRows - 1 || !fit(row, typical)) table_[row * kWidth] = NAN;
    }
  }

  static FACTORY_INLINE void locate(Lanes v_mv, Position& position) {
    const Lanes x = v_mv * float(kRowsPerMv);
    Lanes shifted = x - float(kLowestMv * kRowsPerMv);
    shifted = shifted > 0.f ? shifted : Lanes{};
    shifted = shifted < float(kRows - 1) ? shifted : simd::splat(kRows - 1);
    const Ints row = __builtin_convertvector(shifted, Ints), offsets = row * kWidth;
    position.fraction = x - __builtin_convertvector(row + kLowestMv * kRowsPerMv, Lanes);
    std::memcpy(position.rows, &offsets, sizeof offsets);
  }

  // The first curve is NaN in each lane whose row is unusable.
  FACTORY_INLINE void read(const Position& position, Curves& curves) const {
    using simd::pick;
    const Lanes fraction_ab = pick<0, 0, 1, 1>(position.fraction, position.fraction);
    const Lanes fraction_cd = pick<2, 2, 3, 3>(position.fraction, position.fraction);
    const std::uint32_t* rows = position.rows;
#pragma GCC unroll 32
    for (int pair = 0; pair < kPairs; ++pair) {
      const float* column = table_.data() + 4 * pair;
      const Lanes a = simd::load_groups(column, rows), b = simd::load_groups(column, rows + 1);
      const Lanes c = simd::load_groups(column, rows + 2), d = simd::load_groups(column, rows + 3);
      const Lanes ab = pick<0, 1, 0, 1>(a, b) + pick<2, 3, 2, 3>(a, b) * fraction_ab;
      const Lanes cd = pick<0, 1, 0, 1>(c, d) + pick<2, 3, 2, 3>(c, d) * fraction_cd;
      curves[2 * pair] = pick<0, 2, 0, 2>(ab, cd);
      curves[2 * pair + 1] = pick<1, 3, 1, 3>(ab, cd);
    }
  }

  // Mends the lanes that `read` could not serve. The others are left alone: a result must not
  // depend on what runs beside it.
  __attribute__((noinline)) static void use_formulas(const Lanes& v_mv, Curves& curves) {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!std::isnan(curves[0][lane]) || !(std::fabs(v_mv[lane]) < kDivergedMv)) continue;
      const Values values = formulas(v_mv[lane]);
      for (int c = 0; c < kCurves; ++c) curves[c][lane] = float(values[c]);
    }
  }

 private:
  using Values = std::array<double, kCurves>;

  static Values formulas(double v_mv) {
    Values values;
    Membrane::curves(v_mv, values.data());
    return values;
  }

  // A curve's value at the start of the row; its rise over the row is two floats on.
  float* line(int row, int curve) { return &table_[row * kWidth + curve / 2 * 4 + curve % 2]; }

  // Lines through the two Gauss points leave errors that average to zero over the row.
  bool fit(int row, const Values& typical) {
    constexpr double kLeft = 0.21132486540518713, kRight = 1 - kLeft;
    const auto sample = [row](double x) { return formulas(kLowestMv + (row + x) / kRowsPerMv); };
    const Values left = sample(kLeft), right = sample(kRight);
    for (int c = 0; c < kCurves; ++c) {
      const double rise = (right[c] - left[c]) / (kRight - kLeft);
      line(row, c)[0] = float(left[c] - rise * kLeft);
      line(row, c)[2] = float(rise);
    }
    for (const double x : {0.003, 0.497, 0.997}) {
      const Values exact = sample(x);
      for (int c = 0; c < kCurves; ++c) {
        const double error = std::fabs(line(row, c)[0] + line(row, c)[2] * x - exact[c]);
        if (!(error <= kWorstFit * (std::fabs(exact[c]) + 1e-6 * typical[c]))) return false;
      }
    }
    return true;
  }

  std::vector<float> table_;
};

}  // namespace factory::cable
