// The nodes that share one membrane, translated from a model's .mod files.
//
// A membrane is all the mechanisms of one kind of node, fused. It is a generated struct with:
//   kScalars, kShared, kVectors  how many values it keeps per node, per lane, and per both
//   kProbe                       the vector that is recorded in place of V, or -1
//   kCurves, curves()            its functions of voltage alone, in double precision
//   start()                      INITIAL and the first currents, for one node and lane
//   advance()                    the states at the new V, then the next step's currents
#pragma once

#include "cable/curves.hpp"
#include "cable/tree.hpp"

namespace factory::cable {

template <class Membrane>
class Patch {
 public:
  void gather(const std::int32_t* kinds, std::int64_t nodes, int kind) {
    members_.clear();
    for (int i = 0; i < nodes; ++i) {
      if (kinds[i] == kind) members_.push_back(i);
    }
    scalars_.resize(members_.size() * kScalars);
    vectors_.resize(members_.size() * kVectors);
  }

  void start(const double* inputs, int width, const double* parameters, int lane, Node* nodes) {
    std::array<double, kScalars + kShared + kVectors + 2> values;
    for (std::size_t m = 0; m < members_.size(); ++m) {
      Membrane::start(inputs + std::size_t(members_[m]) * width, parameters, values.data());
      const double* next = values.data();
      for (int k = 0; k < kScalars; ++k) scalars_[m * kScalars + k] = float(*next++);
      for (int k = 0; k < kShared; ++k) shared_[k][lane] = float(*next++);
      for (int k = 0; k < kVectors; ++k) vectors_[m * kVectors + k][lane] = float(*next++);
      nodes[members_[m]].load_us[lane] = float(*next++);
      nodes[members_[m]].drive_na[lane] = float(*next++);
    }
  }

  // Null if the node is not in this patch or has no recorded variable but V.
  Lanes* probe(int node) {
    const auto found = std::find(members_.begin(), members_.end(), node);
    if (Membrane::kProbe < 0 || found == members_.end()) return nullptr;
    return &vectors_[(found - members_.begin()) * kVectors + Membrane::kProbe];
  }

  __attribute__((noinline)) void advance(Node* nodes, float t_ms, Lanes stimulus) {
    const int count = int(members_.size());
    const std::int32_t* members = members_.data();
    const float* scalars = scalars_.data();
    Lanes* vectors = vectors_.data();
    // Three short loops over a block, since the CPU cannot see far enough to overlap one long one.
    Position positions[kBlock];
    typename CurveTable<Membrane>::Curves curves[kBlock];
    for (int first = 0; first < count; first += kBlock, members += kBlock) {
      const int size = std::min(kBlock, count - first);
      if constexpr (Membrane::kCurves > 0) {
        for (int k = 0; k < size; ++k) table_.locate(nodes[members[k]].v_mv, positions[k]);
        Lanes sum{};
        for (int k = 0; k < size; ++k) {
          table_.read(positions[k], curves[k]);
          sum += curves[k][0];
        }
        if (__builtin_expect(simd::any(sum != sum), 0)) {
          for (int k = 0; k < size; ++k) table_.use_formulas(nodes[members[k]].v_mv, curves[k]);
        }
      }
      for (int k = 0; k < size; ++k, scalars += kScalars, vectors += kVectors) {
        Membrane::advance(nodes[members[k]], scalars, shared_.data(), vectors, curves[k].data(),
                          t_ms, stimulus);
      }
    }
  }

 private:
  static constexpr int kScalars = Membrane::kScalars, kShared = Membrane::kShared;
  static constexpr int kVectors = Membrane::kVectors, kBlock = 16;

  std::vector<std::int32_t> members_;
  std::vector<float> scalars_;
  std::array<Lanes, kShared> shared_;
  std::vector<Lanes> vectors_;
  static inline const CurveTable<Membrane> table_;
};

}  // namespace factory::cable
