// The time loop for a network, with a cell in each lane.
//
// No spike arrives sooner than the synaptic delay. So a batch of lanes takes all the steps of one
// delay while it is in the CPU's cache, and only then does the next batch come from memory.
#pragma once

#include <numeric>
#include <tuple>

#include "cable/group_abi.hpp"
#include "cable/patch.hpp"

namespace factory::cable {

// The potentials of one batch, from its voltages.
//
// A segment's membrane current is whatever flows into it along the cable. So each axial current
// counts for the segment at one end and against that at the other, and a cell's sum to zero.
class Readout {
 public:
  Readout(const GroupPlan& plan, std::int64_t first_cell) {
    std::vector<std::vector<Lanes>> by_output(plan.classes + plan.probes);
    for (int lane = 0; lane < kLanes && first_cell + lane < plan.cells; ++lane) {
      const auto add = [&](int link, int node, double conductance_us) {
        const std::int64_t place = (first_cell + lane) * plan.segments + plan.segment[node];
        for (int contact = 0; contact <= plan.probes; ++contact) {
          auto& factors = by_output[contact ? plan.classes + contact - 1 : plan.owner[place]];
          factors.resize(plan.nodes);
          factors[link][lane] +=
              float(conductance_us * plan.weights[contact * plan.cells * plan.segments + place]);
        }
      };
      for (int i = 1; i < plan.nodes; ++i) {
        if (plan.segment[i] == plan.segment[plan.parent[i]]) continue;
        add(i, i, plan.axial_us[i]);
        add(i, plan.parent[i], -plan.axial_us[i]);
      }
    }
    for (int output = 0; output < int(by_output.size()); ++output) {
      for (int i = 1; i < int(by_output[output].size()); ++i) {
        if (!simd::any(by_output[output][i] != 0.f)) continue;
        factors_.push_back(by_output[output][i]);
        links_.push_back({i, plan.parent[i]});
      }
      if (!by_output[output].empty()) runs_.push_back({output, int(links_.size())});
    }
    factors_.shrink_to_fit();
  }

  void add_to(double* sums_mv, int stride, const Node* nodes) const {
    int term = 0;
    for (const auto [output, stop] : runs_) {
      Lanes sum{};
      for (; term < stop; ++term) {
        sum += factors_[term] * (nodes[links_[term].parent].v_mv - nodes[links_[term].node].v_mv);
      }
      float total = 0;
      for (int lane = 0; lane < kLanes; ++lane) total += sum[lane];
      // Whole multiples of 2^-40 mV add exactly, in any order and so on any number of ranks.
      sums_mv[output * stride] += std::nearbyint(total * 0x1p40) * 0x1p-40;
    }
  }

 private:
  struct Link {
    std::int32_t node, parent;
  };
  struct Run {
    std::int32_t output, stop;
  };
  std::vector<Lanes> factors_;
  std::vector<Link> links_;
  std::vector<Run> runs_;
};

template <int Inputs, class... Membranes>
class CellGroup final : public Group {
 public:
  static constexpr GroupSizes kSizes{sizeof...(Membranes), Inputs};

  explicit CellGroup(const GroupPlan& plan)
      : cells_(plan.cells),
        parent_(plan.parent, plan.parent + plan.nodes),
        inputs_(plan.inputs, plan.inputs + plan.nodes * Inputs),
        node_(plan.node, plan.node + plan.segments),
        soma_(plan.node[plan.soma]),
        dt_ms_(plan.dt_ms),
        is_random_(plan.is_random),
        threshold_mv_(plan.threshold_mv) {
    prepare_first_state(plan);
    sort_synapses(plan);
    for (std::int64_t first = 0; first < cells_; first += kLanes) {
      batches_.push_back(Batch{Readout(plan, first), first_state_, {}, Lanes{}, Lanes{}, {}});
    }
  }

  void start(const float* steady_us, const float* steady_mv, const std::uint64_t* seeds) override {
    step_ = 0;
    for (Batch& batch : batches_) batch.state = first_state_;
    for (std::int64_t cell = 0; cell < cells_; ++cell) {
      Batch& batch = batches_[cell / kLanes];
      const int lane = int(cell % kLanes);
      batch.steady_us[lane] = steady_us[cell];
      batch.steady_mv[lane] = steady_mv[cell];
      batch.draws.seed(lane, seeds[cell], 0);
      if (is_random_) start_lane(batch.state, lane, seeds[cell]);
    }
  }

  void advance(const Arrivals& arrivals, int steps, double* sums_mv, bool* fired,
               float* soma_mv) override {
    [[maybe_unused]] const simd::FlushDenormals flush;
    deal(arrivals);
    for (std::int64_t first = 0; first < cells_; first += kLanes) {
      Batch& batch = batches_[first / kLanes];
      State& state = batch.state;
      batch.events.push_back({~0u, 0});  // no step has this number
      const Event* event = batch.events.data();
      for (int step = 0; step < steps; ++step) {
        float* exponentials = reinterpret_cast<float*>(state.exponentials.data());
        for (; event->address >> kShift == unsigned(step); ++event) {
          float* pair = exponentials + (event->address & kSite);
          pair[0] += event->weight_us, pair[kLanes] += event->weight_us;
        }
        Node& soma = state.nodes[soma_];
        const Lanes before_mv = soma.v_mv;
        conduct(state);
        soma.load_us += batch.steady_us;
        soma.drive_na += batch.steady_us * (batch.steady_mv - soma.v_mv);
        advance_voltage(state.nodes, parent_.data());
        batch.readout.add_to(sums_mv + step, steps, state.nodes.data());
        const Ints crossed = soma.v_mv > threshold_mv_ && before_mv <= threshold_mv_;
        for (int lane = 0; lane < kLanes && first + lane < cells_; ++lane) {
          fired[step * cells_ + first + lane] = crossed[lane];
          soma_mv[step * cells_ + first + lane] = soma.v_mv[lane];
        }
        const float t_ms = float((step_ + step + 1) * dt_ms_);
        const Step now{t_ms, Lanes{}, state.nodes.data(), &batch.draws};
        each_patch(state,
                   [&](auto& patch) { patch.advance(state.nodes.data(), now, step_ + step); });
      }
      batch.events.clear();
    }
    step_ += steps;
  }

  void read_voltages(float* v_mv) const override {
    for (std::int64_t cell = 0; cell < cells_; ++cell) {
      const Node* nodes = batches_[cell / kLanes].state.nodes.data();
      for (const std::int32_t node : node_) *v_mv++ = nodes[node].v_mv[cell % kLanes];
    }
  }

 private:
  // A site within a batch, and above it the batch of a synapse or the step of an event.
  static constexpr std::uint32_t kShift = 24, kSite = (1 << kShift) - 1;
  struct Event {
    std::uint32_t address;
    float weight_us;
  };

  struct State {
    std::vector<Node> nodes;
    std::tuple<Patch<Membranes>...> patches;
    // Synapses are linear, so all those of one receptor on a segment share a pair of these.
    std::vector<Lanes> exponentials;  // (segments, receptors, the rising and the decaying one)
  };

  struct Batch {
    Readout readout;
    State state;
    std::vector<Event> events;
    Lanes steady_us, steady_mv;
    Draws draws;
  };

  template <class Action>
  static void each_patch(State& state, Action action) {
    std::apply([&](auto&... patch) { (action(patch), ...); }, state.patches);
  }

  void prepare_first_state(const GroupPlan& plan) {
    State& state = first_state_;
    for (int i = 0; i < plan.nodes; ++i) {
      state.nodes.push_back(
          Node{simd::splat(plan.v_init_mv), simd::splat(plan.axial_us[i]), Lanes{}, Lanes{}});
    }
    int kind = 0;
    each_patch(state, [&](auto& patch) { patch.gather(plan.kind, nullptr, plan.nodes, kind++); });
    for (int lane = 0; lane < kLanes; ++lane) start_lane(state, lane, 0);
    state.exponentials.resize(4 * plan.segments);
  }

  void start_lane(State& state, int lane, std::uint64_t seed) const {
    Draws draws;
    draws.seed(lane, seed, 1);  // the steps draw from stream 0
    const Moment now{lane, state.nodes.data(), &draws};
    each_patch(state, [&](auto& patch) {
      patch.start(inputs_.data(), Inputs, nullptr, now, state.nodes.data());
    });
  }

  void sort_synapses(const GroupPlan& plan) {
    float to_peak[2];
    for (int r = 0; r < 2; ++r) {
      const auto [rise_ms, decay_ms, reversal_mv] = plan.receptors[r];
      const double peak_ms =
          rise_ms * decay_ms / (decay_ms - rise_ms) * std::log(decay_ms / rise_ms);
      to_peak[r] = float(1 / (std::exp(-peak_ms / decay_ms) - std::exp(-peak_ms / rise_ms)));
      decay_[2 * r] = float(std::exp(-dt_ms_ / rise_ms));
      decay_[2 * r + 1] = float(std::exp(-dt_ms_ / decay_ms));
      reversal_mv_[r] = float(reversal_mv);
    }
    first_synapse_.resize(plan.sources + 2);
    for (std::int64_t s = 0; s < plan.synapses; ++s) ++first_synapse_[plan.source[s] + 2];
    std::partial_sum(first_synapse_.begin(), first_synapse_.end(), first_synapse_.begin());
    synapses_.resize(plan.synapses);
    const std::uint32_t sites = 2 * plan.segments;
    for (std::int64_t s = 0; s < plan.synapses; ++s) {
      const std::uint32_t cell = plan.site[s] / sites, site = plan.site[s] % sites;
      synapses_[first_synapse_[plan.source[s] + 1]++] = {
          cell / kLanes << kShift | (2 * site * kLanes + cell % kLanes),
          plan.weight_us[s] * to_peak[site % 2]};
    }
  }

  void deal(const Arrivals& arrivals) {
    constexpr int kAhead = 8;
    for (std::int64_t a = 0; a < arrivals.count; ++a) {
      if (a + 2 * kAhead < arrivals.count) {
        __builtin_prefetch(&first_synapse_[arrivals.source[a + 2 * kAhead]]);
        __builtin_prefetch(synapses_.data() + first_synapse_[arrivals.source[a + kAhead]]);
      }
      const std::uint32_t step = std::uint32_t(arrivals.step[a]) << kShift;
      const std::uint32_t* bounds = &first_synapse_[arrivals.source[a]];
      for (std::uint32_t s = bounds[0], stop = bounds[1]; s < stop; ++s) {
        const auto [address, weight_us] = synapses_[s];
        batches_[address >> kShift].events.push_back({step | (address & kSite), weight_us});
      }
    }
  }

  // As in NEURON, a step uses the conductances that it starts with.
  void conduct(State& state) const {
    const auto decay = decay_;
    const auto reversal_mv = reversal_mv_;
    Lanes* x = state.exponentials.data();
    Node* nodes = state.nodes.data();
    for (const std::int32_t i : node_) {
      const Lanes first_us = x[1] - x[0], second_us = x[3] - x[2], v_mv = nodes[i].v_mv;
      nodes[i].load_us += first_us + second_us;
      nodes[i].drive_na += first_us * (reversal_mv[0] - v_mv) + second_us * (reversal_mv[1] - v_mv);
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) *x++ *= decay[k];
    }
  }

  std::int64_t cells_, step_ = 0;
  std::vector<std::int32_t> parent_;
  std::vector<double> inputs_;
  std::vector<std::int32_t> node_;
  std::int32_t soma_;
  double dt_ms_;
  bool is_random_;
  float threshold_mv_;
  std::array<float, 4> decay_;
  std::array<float, 2> reversal_mv_;
  State first_state_;
  std::vector<Batch> batches_;
  std::vector<std::uint32_t> first_synapse_;  // of each source
  std::vector<Event> synapses_;
};

}  // namespace factory::cable
