#include "fields/line_source.hpp"

#include <algorithm>
#include <cmath>

#include "simd/dispatch.hpp"

namespace factory::fields {
namespace {

constexpr int kTile = 256, kBlock = 64;
constexpr double kThinnestUm = 1e-3;   // keeps a segment of no width finite on its axis
constexpr double kNear = 0.08 * 0.08;  // of (half length / distance)²: the series is good to 2e-10

// A few segments, laid out for vectors.
struct alignas(64) Tile {
  double middle[3][kTile], axis[3][kTile], half_squared[kTile], radius_squared[kTile];
};

// The mean of 1 / distance over a segment is 2 artanh(L / D) / L, where D is the sum of the
// distances to its ends. Unlike the usual difference of logarithms, this cancels nothing.
double mean_inverse(double half, double along, double across_squared) {
  const auto to = [&](double end) {
    return std::sqrt((along - end) * (along - end) + across_squared);
  };
  return std::atanh(std::min(2 * half / (to(half) + to(-half)), 1 - 1e-16)) / half;
}

// Most segments are far away, where that mean is a short series in Legendre's polynomials. For no
// length, it is a point source.
DISPATCH void add_point(const Tile& tile, int size, const double* point, double share,
                        double* __restrict out) {
  const double px = point[0], py = point[1], pz = point[2];
  // Short loops, because the CPU overlaps their turns where it could not those of one long chain.
  alignas(64) double alongs[kTile], acrosses[kTile], inverses[kTile];
#pragma omp simd
  for (int i = 0; i < size; ++i) {
    const double x = px - tile.middle[0][i], y = py - tile.middle[1][i], z = pz - tile.middle[2][i];
    alongs[i] = x * tile.axis[0][i] + y * tile.axis[1][i] + z * tile.axis[2][i];
    const double across = x * x + y * y + z * z - alongs[i] * alongs[i];
    acrosses[i] = across > tile.radius_squared[i] ? across : tile.radius_squared[i];
  }
#pragma omp simd
  for (int i = 0; i < size; ++i) {  // a step of Newton's is faster than a root in double precision
    const double squared = alongs[i] * alongs[i] + acrosses[i],
                 rough = 1 / std::sqrt(float(squared));
    inverses[i] = rough * (1.5 - 0.5 * squared * rough * rough);
  }
  for (int first = 0; first < size; first += kBlock) {
    const int stop = std::min(first + kBlock, size);
    Size near = 0;
#pragma omp simd reduction(+ : near)
    for (int i = first; i < stop; ++i) {
      const double cosine = alongs[i] * inverses[i], c = cosine * cosine;
      const double h = tile.half_squared[i] * inverses[i] * inverses[i];
      const double second = c * 0.5 - 1. / 6, fourth = (c * (35. / 40) - 30. / 40) * c + 3. / 40;
      const double sixth = ((c * (231. / 112) - 315. / 112) * c + 105. / 112) * c - 5. / 112;
      out[i] += h > kNear ? 0 : share * inverses[i] * (1 + h * (second + h * (fourth + h * sixth)));
      near += h > kNear;
    }
    for (int i = first; near && i < stop; ++i) {
      if (tile.half_squared[i] * inverses[i] * inverses[i] > kNear) {
        out[i] += share * mean_inverse(std::sqrt(tile.half_squared[i]), alongs[i], acrosses[i]);
        --near;
      }
    }
  }
}

DISPATCH void load(const Segments& segments, Size first, int size, Tile& tile) {
  const double *start = segments.start_um + 3 * first, *end = segments.end_um + 3 * first;
#pragma omp simd
  for (int i = 0; i < size; ++i) {
    double squared = 0;
    for (int k = 0; k < 3; ++k) {
      tile.middle[k][i] = (start[3 * i + k] + end[3 * i + k]) / 2;
      tile.axis[k][i] = end[3 * i + k] - start[3 * i + k];
      squared += tile.axis[k][i] * tile.axis[k][i];
    }
    tile.half_squared[i] = squared / 4;
    const double inverse = squared > 0 ? 1 / std::sqrt(squared) : 0;
    for (int k = 0; k < 3; ++k) tile.axis[k][i] *= inverse;
    const double radius = std::max(segments.diameter_um[first + i] / 2, kThinnestUm);
    tile.radius_squared[i] = radius * radius;
  }
}

}  // namespace

void line_source_weights(const Segments& segments, const Contacts& contacts,
                         double conductivity_s_per_m, int threads, double* weights) {
  const double share = 1 / (4 * M_PI * conductivity_s_per_m * double(contacts.points));
  in_parts((segments.count + kTile - 1) / kTile, threads, [&](int, Size first_tile, Size stop) {
    Tile tile;
    for (Size first = first_tile * kTile; first < stop * kTile; first += kTile) {
      const int size = int(std::min<Size>(kTile, segments.count - first));
      load(segments, first, size, tile);
      const double* point = contacts.points_um;
      for (Size contact = 0; contact < contacts.count; ++contact) {
        double* out = weights + contact * segments.count + first;
        std::fill_n(out, size, 0.);
        for (Size p = 0; p < contacts.points; ++p, point += 3) {
          add_point(tile, size, point, share, out);
        }
      }
    }
  });
}

}  // namespace factory::fields
