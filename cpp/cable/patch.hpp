// The members of a cell that share one membrane, translated from a model's .mod files.
//
// A membrane is all the mechanisms of one kind of node, fused; or one kind of point process, which
// adds its current to a node. It is a generated struct with:
//   kScalars, kShared, kVectors  how many values it keeps per member, per lane, and per both
//   kProbe                       the vector that is recorded in place of V, or -1
//   start()                      INITIAL and the first currents, for one member and lane
//   receive()                    NET_RECEIVE, for one member and lane
// and with three stages, which do nothing unless their kActs is true:
//   Slow                         before Advance in every fourth step, its slow gates
//   Advance                      the states at the new V, then the next step's currents
//   Conduct                      if events may come between the two, the currents by themselves
// A stage has:
//   kCurves, curves()            its functions of voltage alone, in double precision
//   kLaneCurves, lane_curves()   its functions of voltage and the parameters
//   run()                        the rest of its work, for one member in all lanes
#pragma once

#include <memory>
#include <tuple>

#include "cable/curves.hpp"
#include "cable/moments.hpp"

namespace factory::cable {

constexpr int kSlowPeriod = 4;  // steps; translator/slow_gates.py says why that is safe

template <class Membrane>
class Patch {
  using Slow = typename Membrane::Slow;
  using Advance = typename Membrane::Advance;
  using Conduct = typename Membrane::Conduct;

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
      if constexpr (!Conduct::kActs) {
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

  // Once every lane has started.
  void prepare_curves() {
    std::apply([&](auto&... each) { (each.prepare(shared_.data(), kShared), ...); }, *lane_curves_);
  }

  // `steps_done` counts from the start.
  void advance(Node* nodes, const Step& now, std::int64_t steps_done) {
    if (Slow::kActs && steps_done % kSlowPeriod == 0) visit<Slow>(nodes, now);
    visit<Advance>(nodes, now);
  }

  void conduct(Node* nodes, const Step& now) {
    if constexpr (Conduct::kActs) visit<Conduct>(nodes, now);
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
  static constexpr int kVectors = Membrane::kVectors, kBlock = 32;

  template <class Stage>
  __attribute__((noinline)) void visit(Node* nodes, const Step& given) {
    const CommonCurves<Stage>& common = common_curves_<Stage>;
    const LaneCurves<Stage>& by_lane = std::get<LaneCurves<Stage>>(*lane_curves_);
    // Copies that no store can alias.
    const Step now = given;
    const auto shared = shared_;
    const float *common_data = common.data(), *lane_data = by_lane.data();
    const int count = int(nodes_.size());
    const std::int32_t* own = nodes_.data();
    const float* scalars = scalars_.data();
    Lanes* vectors = vectors_.data();
    // The rows are found for a block ahead, since their addresses take long to reach the loads.
    Position in_common[kBlock], in_lanes[kBlock];
    for (int first = 0; first < count; first += kBlock, own += kBlock) {
      const int size = std::min(kBlock, count - first);
#pragma GCC unroll 4
      for (int k = 0; k < size; ++k) {
        if constexpr (Stage::kCurves > 0) common.locate(nodes[own[k]].v_mv, in_common[k]);
        if constexpr (Stage::kLaneCurves > 0) by_lane.locate(nodes[own[k]].v_mv, in_lanes[k]);
      }
      for (int k = 0; k < size; ++k, scalars += kScalars, vectors += kVectors) {
        Node& node = nodes[own[k]];
        const auto curves = look_up(common, common_data, in_common[k], node);
        const auto lane_curves = look_up(by_lane, lane_data, in_lanes[k], node);
        Stage::run(node, scalars, shared.data(), vectors, curves.data(), lane_curves.data(), now);
      }
    }
  }

  template <class Table>
  static FACTORY_INLINE auto look_up(const Table& table, const float* data,
                                     const Position& position, const Node& node) {
    auto curves = Table::read(data, position, node.v_mv);
    if constexpr (curves.size() > 0) {
      if (__builtin_expect(simd::any(curves[0] != curves[0]), 0)) {
        const auto mended = table.mended(position, node.v_mv);
#pragma GCC unroll 64
        for (std::size_t c = 0; c < curves.size(); ++c) curves[c] = mended[c];
      }
    }
    return curves;
  }

  std::vector<std::int32_t> members_, nodes_;
  std::vector<float> scalars_;
  std::array<Lanes, kShared> shared_;
  std::vector<Lanes> vectors_;
  template <class Stage>
  static inline const CommonCurves<Stage> common_curves_;
  // A copy of a patch is of the same rows, and shares these.
  using AllLaneCurves = std::tuple<LaneCurves<Slow>, LaneCurves<Advance>, LaneCurves<Conduct>>;
  std::shared_ptr<AllLaneCurves> lane_curves_ = std::make_shared<AllLaneCurves>();
};

}  // namespace factory::cable
