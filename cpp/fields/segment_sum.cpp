#include "fields/segment_sum.hpp"

#include <algorithm>

#include "simd/dispatch.hpp"
#include "simd/lanes.hpp"

namespace factory::fields {
namespace {

// A class's sum moves to double precision after so many segments, so size costs no accuracy.
constexpr Size kMostHeld = 1024;
constexpr Size kTile = 1024;  // samples, so that a group's rows stay in the cache for every contact
constexpr int kGroup = 4;     // neighbours of one class, which are added in registers

template <class Real>
struct Group {
  const Real* currents;   // (rows, samples)
  const double* weights;  // (rows, contacts)
  Size rows, contacts, samples;
  Real* sums;  // (contacts, samples)
};

template <int kRows, class Real>
FACTORY_INLINE void add_span(const Real* currents, Size samples, const Real* weights, Size count,
                             Real* sums) {
#pragma omp simd
  for (Size t = 0; t < count; ++t) {
    Real sum = sums[t];
#pragma GCC unroll 4
    for (int k = 0; k < kRows; ++k) sum += weights[k] * currents[k * samples + t];
    sums[t] = sum;
  }
}

template <int kRows, class Real>
FACTORY_INLINE void add_rows(const Group<Real> group) {
  constexpr Size kLine = 64 / sizeof(Real);
  const Size samples = group.samples;
  // The CPU foresees long rows, but not short ones side by side. Those are fetched a group ahead.
  const int fetches =
      samples > kTile || group.contacts == 1 ? 0 : (kRows + group.contacts - 1) / group.contacts;
  auto ahead = reinterpret_cast<std::uintptr_t>(group.currents + kRows * samples) + 2048;
  for (Size first = 0; first < samples; first += kTile) {
    const Size stop = std::min(first + kTile, samples);
    for (Size contact = 0; contact < group.contacts; ++contact) {
      Real weights[kRows], *sums = group.sums + contact * samples;
      for (int k = 0; k < kRows; ++k) weights[k] = group.weights[k * group.contacts + contact];
      Size t = first;
      for (; t + kLine <= stop; t += kLine) {
        for (int k = 0; k < fetches; ++k, ahead += 64)
          __builtin_prefetch(reinterpret_cast<void*>(ahead));
        add_span<kRows>(group.currents + t, samples, weights, kLine, sums + t);
      }
      add_span<kRows>(group.currents + t, samples, weights, stop - t, sums + t);
    }
  }
}

template <class Real>
FACTORY_INLINE void add_any(const Group<Real>& group) {
  if (group.rows == 1) add_rows<1>(group);
  if (group.rows == 2) add_rows<2>(group);
  if (group.rows == 3) add_rows<3>(group);
  if (group.rows == kGroup) add_rows<kGroup>(group);
}

DISPATCH void add(const Group<float>& group) { add_any(group); }
DISPATCH void add(const Group<double>& group) { add_any(group); }

}  // namespace

SegmentSum::SegmentSum(const double* weights, const std::int32_t* owners, Size contacts,
                       Size segments)
    : contacts(contacts),
      segments(segments),
      owners_(owners, owners + segments),
      weights_(segments * contacts) {
  for (Size segment = 0; segment < segments; ++segment) {
    classes = std::max<Size>(classes, owners[segment] + 1);
    for (Size contact = 0; contact < contacts; ++contact) {
      weights_[segment * contacts + contact] = weights[contact * segments + segment];
    }
  }
}

template <class Real>
void SegmentSum::apply(const Real* currents, Size samples, int threads, double* sums) const {
  const Size size = contacts * samples;
  std::fill_n(sums, classes * size, 0.);
  if (size == 0) return;
  // One contact is so little work that a single plain stream of reads is the fastest.
  const Size most_rows = contacts == 1 ? 1 : kGroup;
  std::vector<std::vector<double>> others(threads - 1);
  in_parts(segments, threads, [&](int part, Size first, Size stop) {
    if (part) others[part - 1].resize(classes * size);
    double* totals = part ? others[part - 1].data() : sums;
    std::vector<Real> partial(classes * size);
    std::vector<Size> held(classes);
    const auto move_on = [&](Size owner) {
      for (Size i = owner * size; i < (owner + 1) * size; ++i)
        totals[i] += partial[i], partial[i] = 0;
      held[owner] = 0;
    };
    for (Size rows = 1; first < stop; first += rows) {
      const Size owner = owners_[first];
      for (rows = 1; rows < most_rows && first + rows < stop && owners_[first + rows] == owner;)
        ++rows;
      add(Group<Real>{currents + first * samples, &weights_[first * contacts], rows, contacts,
                      samples, &partial[owner * size]});
      if ((held[owner] += rows) >= kMostHeld) move_on(owner);
    }
    for (Size owner = 0; owner < classes; ++owner) move_on(owner);
  });
  for (const auto& other : others) {
    for (Size i = 0; i < classes * size; ++i) sums[i] += other[i];
  }
}

template void SegmentSum::apply(const float*, Size, int, double*) const;
template void SegmentSum::apply(const double*, Size, int, double*) const;

}  // namespace factory::fields
