// The members of a cell that share one membrane, translated from a model's .mod files.
//
// A membrane is all the mechanisms of one kind of node, fused; or one kind of point process, which
// adds its current to a node. It is a generated struct with:
//   kScalars, kShared, kVectors  how many values it keeps per member, per lane, and per both
//   kProbe                       the vector that is recorded in place of V, or -1
//   kCurves, curves()            its functions of voltage alone, in double precision
//   start()                      INITIAL and the first currents, for one member and lane
//   advance()                    the states at the new V, then the next step's currents
//   kConductsApart, conduct()    if events may come between the two, the currents by themselves
//   receive()                    NET_RECEIVE, for one member and lane
#pragma once

#include "cable/curves.hpp"
#include "cable/moments.hpp"

namespace factory::cable {

template <class Membrane>
class Patch {
 public:
  // `node_of` is null where each member is the node of the same number.
  void gather(const std::int32_t* kinds, const std::int32_t* node_of, std::int64_t members,
              int kind) {
    members_.clear(), nodes_.clear();
    for (int i = 0; i < members; ++i) {
      if (kinds[i] == kind) members_.push_back(i), nodes_.push_back(node_of ? node_of[i] : i);
    }
    scalars_.resize(members_.size() * kScalars);
    vectors_.resize(members_.size() * kVectors);
  }

  void start(const double* inputs, int width, const double* parameters, Moment now, Node* nodes) {
    std::array<double, kScalars + kShared + kVectors + 2> values;
    const int lane = now.lane;
    for (std::size_t m = 0; m < members_.size(); ++m) {
      Membrane::start(inputs + std::size_t(members_[m]) * width, parameters, now, values.data());
      const double* next = values.data();
      for (int k = 0; k < kScalars; ++k) scalars_[m * kScalars + k] = float(*next++);
      for (int k = 0; k < kShared; ++k) shared_[k][lane] = float(*next++);
      for (int k = 0; k < kVectors; ++k) vectors_[m * kVectors + k][lane] = float(*next++);
      if constexpr (!Membrane::kConductsApart) {
        nodes[nodes_[m]].load_us[lane] = float(*next++);
        nodes[nodes_[m]].drive_na[lane] = float(*next++);
      }
    }
  }

  // Null if the node is not in this patch or has no recorded variable but V.
  Lanes* probe(int node) {
    const auto found = std::find(nodes_.begin(), nodes_.end(), node);
    if (Membrane::kProbe < 0 || found == nodes_.end()) return nullptr;
    return &vectors_[(found - nodes_.begin()) * kVectors + Membrane::kProbe];
  }

  void advance(Node* nodes, const Step& now) {
    visit<Membrane::advance, Membrane::kAdvanceReadsCurves>(nodes, now);
  }

  void conduct(Node* nodes, const Step& now) {
    if constexpr (Membrane::kConductsApart) {
      visit<Membrane::conduct, Membrane::kConductReadsCurves>(nodes, now);
    }
  }

  // `inputs` is the member's own.
  void receive(int member, int receiver, const double* inputs, const double* parameters,
               Delivery& now) {
    const auto m = std::lower_bound(members_.begin(), members_.end(), member) - members_.begin();
    Lanes* vectors = vectors_.data() + m * kVectors;
    Membrane::receive(receiver, now.nodes[nodes_[m]], inputs, parameters, vectors, now);
  }

 private:
  static constexpr int kScalars = Membrane::kScalars, kShared = Membrane::kShared;
  static constexpr int kVectors = Membrane::kVectors, kBlock = 16;

  template <auto kAction, bool kReadsCurves>
  __attribute__((noinline)) void visit(Node* nodes, const Step& given) {
    const Step now = given;  // a copy that no store can alias
    const int count = int(nodes_.size());
    const std::int32_t* own = nodes_.data();
    const float* scalars = scalars_.data();
    Lanes* vectors = vectors_.data();
    // Three short loops over a block, since the CPU cannot see far enough to overlap one long one.
    Position positions[kBlock];
    typename CurveTable<Membrane>::Curves curves[kBlock];
    for (int first = 0; first < count; first += kBlock, own += kBlock) {
      const int size = std::min(kBlock, count - first);
      if constexpr (kReadsCurves) {
        for (int k = 0; k < size; ++k) table_.locate(nodes[own[k]].v_mv, positions[k]);
        Lanes sum{};
        for (int k = 0; k < size; ++k) {
          table_.read(positions[k], curves[k]);
          sum += curves[k][0];
        }
        if (__builtin_expect(simd::any(sum != sum), 0)) {
          for (int k = 0; k < size; ++k) table_.use_formulas(nodes[own[k]].v_mv, curves[k]);
        }
      }
      for (int k = 0; k < size; ++k, scalars += kScalars, vectors += kVectors) {
        kAction(nodes[own[k]], scalars, shared_.data(), vectors, curves[k].data(), now);
      }
    }
  }

  std::vector<std::int32_t> members_, nodes_;
  std::vector<float> scalars_;
  std::array<Lanes, kShared> shared_;
  std::vector<Lanes> vectors_;
  static inline const CurveTable<Membrane> table_;
};

}  // namespace factory::cable
