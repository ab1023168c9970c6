// Functions of voltage (steady states, step factors), read from tables in place of their formulas.
#pragma once

#include <cmath>
#include <unordered_map>

#include "cable/lines.hpp"

namespace factory::cable {

// A row whose line is further than this from a curve, relatively, is not used. A smooth curve
// stays well below it; a jump, a pole or a very steep stretch does not.
constexpr float kWorstFit = 1e-3f;
// A curve counts as zero below this share of its largest value at ordinary voltages.
constexpr float kNegligible = 1e-6f;
// Beyond this a lane has diverged, and is not worth the slow formulas.
constexpr float kDivergedMv = 1e5f;

// The curves that no parameter changes. One table serves all lanes, and is fitted in doubles.
template <class Stage>
class CommonCurves : public Lines<Stage::kCurves, -320, 192, false> {
  static constexpr int kCurves = Stage::kCurves;
  using Table = Lines<kCurves, -320, 192, false>;
  using Values = std::array<double, kCurves>;
  // A mechanism's own TABLE has a kink at each of its points, which a whole row may not fit. Such a
  // row is cut into parts. Their number is limited, since a curve may be unusable everywhere.
  static constexpr int kParts = 32, kMostTried = 512;
  using Parts = std::array<Values, kParts + 1>;  // the values at their edges

 public:
  CommonCurves() {
    if (kCurves == 0) return;
    Values typical{};
    for (double v = -99.9; v < 50; v += 1) {
      const Values values = formulas(v);
      for (int c = 0; c < kCurves; ++c) typical[c] = std::fmax(typical[c], std::fabs(values[c]));
    }
    this->mark_unusable(0, 0), this->mark_unusable(0, Table::kRows - 1);
    for (int row = 1, tried = 0; row < Table::kRows - 1; ++row) {
      if (fit(row, typical)) continue;
      this->mark_unusable(0, row);
      if (tried++ < kMostTried) cut_into_parts(row, typical);
    }
  }

  // As `read`, with parts or formulas for the lanes that the table cannot serve. The others are
  // left alone: a result must not depend on what runs beside it.
  __attribute__((noinline, cold)) auto mended(const Position& position, const Lanes& v_mv) const {
    auto curves = Table::read(this->data(), position, v_mv);
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!std::isnan(curves[0][lane]) || !(std::fabs(v_mv[lane]) < kDivergedMv)) continue;
      const Values values = without_lines(v_mv[lane]);
      for (int c = 0; c < kCurves; ++c) curves[c][lane] = float(values[c]);
    }
    return curves;
  }

 private:
  __attribute__((noinline)) static Values formulas(double v_mv) {
    Values values;
    Stage::curves(v_mv, values.data());
    return values;
  }

  Values without_lines(double v_mv) const {
    const double place = (v_mv - Table::start_mv(0)) * kRowsPerMv, row = std::floor(place);
    const auto found = parts_.find(int(row));
    if (found == parts_.end()) return formulas(v_mv);
    const double along = (place - row) * kParts;
    return between(found->second, int(along), along - int(along));
  }

  static Values between(const Parts& parts, int part, double share) {
    Values values = parts[part];
    for (int c = 0; c < kCurves; ++c) values[c] += share * (parts[part + 1][c] - values[c]);
    return values;
  }

  static bool is_near(double value, double exact, double typical) {
    return std::fabs(value - exact) <= kWorstFit * (std::fabs(exact) + kNegligible * typical);
  }

  void cut_into_parts(int row, const Values& typical) {
    const auto mv_at = [row](double edge) {
      return Table::start_mv(row) + edge / (kParts * kRowsPerMv);
    };
    Parts parts;
    for (int edge = 0; edge <= kParts; ++edge) parts[edge] = formulas(mv_at(edge));
    for (int part = 0; part < kParts; ++part) {
      const Values middle = between(parts, part, 0.5), exact = formulas(mv_at(part + 0.5));
      for (int c = 0; c < kCurves; ++c) {
        if (!is_near(middle[c], exact[c], typical[c])) return;
      }
    }
    parts_.emplace(row, parts);
  }

  // Lines through the two Gauss points leave errors that average to zero over the row.
  bool fit(int row, const Values& typical) {
    constexpr double kLeft = 0.21132486540518713, kRight = 1 - kLeft;
    const auto mv_at = [row](double share) { return Table::start_mv(row) + share / kRowsPerMv; };
    const Values left = formulas(mv_at(kLeft)), right = formulas(mv_at(kRight));
    std::array<float, kCurves> at_0_mv, per_mv;
    for (int c = 0; c < kCurves; ++c) {
      per_mv[c] = float((right[c] - left[c]) / (mv_at(kRight) - mv_at(kLeft)));
      at_0_mv[c] = float((left[c] + right[c]) / 2 - per_mv[c] * mv_at(0.5));
      this->set(0, row, c, at_0_mv[c], per_mv[c]);
    }
    for (const double share : {0.003, 0.497, 0.997}) {
      const Values exact = formulas(mv_at(share));
      for (int c = 0; c < kCurves; ++c) {
        if (!is_near(at_0_mv[c] + per_mv[c] * mv_at(share), exact[c], typical[c])) return false;
      }
    }
    return true;
  }

  std::unordered_map<int, Parts> parts_;  // by row
};

// The curves that parameters shift or scale. Each lane has a table of its own, which is made for
// every set of rows. So it covers fewer voltages, and takes one evaluation for a row, in float32.
template <class Stage>
class LaneCurves : public Lines<Stage::kLaneCurves, -152, 56, true> {
  static constexpr int kCurves = Stage::kLaneCurves;
  using Table = Lines<kCurves, -152, 56, true>;
  using Values = std::array<Lanes, kCurves>;

 public:
  // `shared` holds the `count` values that the membrane keeps for each lane.
  void prepare(const Lanes* shared, int count) {
    if (kCurves == 0) return;
    const std::size_t bytes = count * sizeof(Lanes);
    if (!shared_.empty() && std::memcmp(shared_.data(), shared, bytes) == 0) return;
    shared_.assign(shared, shared + count);
    Values negligible{};
    for (float v = -99.9f; v < 50; v += 5) {
      const Values values = formulas(simd::splat(v));
      for (int c = 0; c < kCurves; ++c) {
        const Lanes size = kNegligible * simd::fabs(values[c]);
        negligible[c] = size > negligible[c] ? size : negligible[c];
      }
    }
    // At the two ends of a row, and one row beyond each. They take turns in the four places.
    std::array<Values, 4> edges;
    const auto at_start_of = [](int row) { return simd::splat(float(Table::start_mv(row))); };
    for (int row = 0; row < 3; ++row) edges[row] = formulas(at_start_of(row));
    for (int row = 1; row < Table::kRows - 1; ++row) {
      edges[(row + 2) % 4] = formulas(at_start_of(row + 2));
      fit(row, edges, negligible);
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      this->mark_unusable(lane, 0), this->mark_unusable(lane, Table::kRows - 1);
    }
  }

  __attribute__((noinline, cold)) auto mended(const Position& position, const Lanes& v_mv) const {
    auto curves = Table::read(this->data(), position, v_mv);
    const Ints unusable = curves[0] != curves[0];
    const Values values = formulas(v_mv);
    for (int c = 0; c < kCurves; ++c) curves[c] = unusable ? values[c] : curves[c];
    return curves;
  }

 private:
  __attribute__((noinline, hot)) Values formulas(Lanes v_mv) const {
    Values values;
    Stage::lane_curves(v_mv, shared_.data(), values.data());
    return values;
  }

  // The chord, moved by the curvature so that its errors average to zero over the row.
  void fit(int row, const std::array<Values, 4>& edges, const Values& negligible) {
    const Values &before = edges[(row + 3) % 4], &left = edges[row % 4];
    const Values &right = edges[(row + 1) % 4], &after = edges[(row + 2) % 4];
    const float middle_mv = float(Table::start_mv(row) + 0.5 / kRowsPerMv);
    Ints usable = Ints{} == 0;
    for (int c = 0; c < kCurves; ++c) {
      const Lanes rise = right[c] - left[c];
      const Lanes bend_left = rise - (left[c] - before[c]), bend_right = after[c] - right[c] - rise;
      const Lanes mean = (left[c] + right[c]) * 0.5f - (bend_left + bend_right) * (1.f / 24);
      const Lanes per_mv = rise * float(kRowsPerMv), at_0_mv = mean - per_mv * middle_mv;
      // A jump within the row shows in both bends, and the line is half of it away.
      const Lanes error = (simd::fabs(bend_left) + simd::fabs(bend_right)) * 0.25f;
      usable &= error <= kWorstFit * (simd::fabs(mean) + negligible[c]);
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane)
        this->set(lane, row, c, at_0_mv[lane], per_mv[lane]);
    }
    for (int lane = 0; simd::any(~usable) && lane < kLanes; ++lane) {
      if (!usable[lane]) this->mark_unusable(lane, row);
    }
  }

  std::vector<Lanes> shared_;
};

}  // namespace factory::cable
