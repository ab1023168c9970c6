// The time loop for one cell, with a parameter set and a command in each lane.
#pragma once

#include <tuple>

#include "cable/abi.hpp"
#include "cable/events.hpp"
#include "cable/patch.hpp"
#include "cable/trials.hpp"

namespace factory::cable {

template <int Inputs, int Parameters, class... Membranes>
class CellKernel final : public Kernel {
 public:
  Sizes sizes() const override {
    return {kLanes, sizeof...(Membranes), Inputs, Parameters, std::max({Membranes::kWeights...})};
  }

  void run(const Run& run) override {
    [[maybe_unused]] const simd::FlushDenormals flush;
    lay_out(run);
    for (std::int64_t first = 0; first < run.trials; first += kLanes) {
      const LaneTrials trials(run.trial + first, run.trials - first);
      // The sweeps of a recording mostly share their holding current, and so their settling.
      if (run.settling_steps && first && trials.settle_like({run.trial + first - kLanes, kLanes})) {
        state_ = settled_;  // into the same memory, so the channels still point at it
      } else {
        start(run, trials);
        if (run.settling_steps) settle(run, trials);
      }
      integrate(run, trials);
    }
  }

 private:
  // All that a step changes.
  struct State {
    std::vector<Node> nodes;
    std::tuple<Patch<Membranes>...> patches;
    std::vector<Lanes> potentials_mv;
    Lanes clamp_na;  // of a voltage clamp, into the cell
    Lanes reading;   // of the pipette
    Events events;
    Draws draws;                           // of the steps
    std::array<Draws, kLanes> lane_draws;  // of the start and the events
  };

  template <class Action>
  void each_patch(Action action) {
    std::apply([&](auto&... patch) { (action(patch), ...); }, state_.patches);
  }

  void lay_out(const Run& run) {
    state_.nodes.resize(run.nodes);
    int kind = 0;
    each_patch([&](auto& patch) { patch.gather(run.kind, run.node, run.members, kind++); });
    channels_.clear();
    for (int p = 0; p < run.probes; ++p) {
      channels_.push_back(&state_.nodes[run.probe[p]].v_mv);
      each_patch([&](auto& patch) {
        if (Lanes* variable = patch.probe(run.probe[p])) channels_.back() = variable;
      });
    }
    first_probe_ = channels_[0];
    if (run.series_mohm) channels_.insert(channels_.begin(), &state_.clamp_na);
    measured_ = channels_[0];
    if (run.pipette) channels_[0] = &state_.reading;
    state_.potentials_mv.resize(run.contacts);
    for (Lanes& potential : state_.potentials_mv) channels_.push_back(&potential);
    blocks_.resize(channels_.size());
    link_weights_.clear();
    for (const double* w = run.weights; w < run.weights + run.contacts * run.nodes;
         w += run.nodes) {
      for (int i = 0; i < run.nodes; ++i) link_weights_.push_back(i ? w[i] - w[run.parent[i]] : 0);
    }
  }

  void start(const Run& run, const LaneTrials& trials) {
    std::vector<Node>& nodes = state_.nodes;
    std::fill(state_.potentials_mv.begin(), state_.potentials_mv.end(), Lanes{});
    for (int lane = 0; lane < kLanes; ++lane) {
      const std::int64_t row = trials[lane].row;
      const double* axial_us = run.axial_us + (run.axial_per_row ? row * run.nodes : 0);
      inputs_[lane] = run.inputs + (run.start_mv ? row * run.members * Inputs : 0);
      parameters_[lane] = run.parameters + row * Parameters;
      for (int i = 0; i < run.nodes; ++i) {
        nodes[i].v_mv[lane] =
            float(run.start_mv ? run.start_mv[row * run.nodes + i] : run.v_init_mv);
        nodes[i].axial_us[lane] = float(axial_us[i]);
      }
      state_.draws.seed(lane, run.seeds[row], 0);
      state_.lane_draws[lane].seed(lane, run.seeds[row], 1);
      const Moment now{lane, nodes.data(), &state_.lane_draws[lane]};
      each_patch([&](auto& patch) {
        patch.start(inputs_[lane], Inputs, parameters_[lane], now, nodes.data());
      });
      if (run.wiring.connections) state_.events.start(run, lane, row);
      bridge_mohm_[lane] = run.pipette ? float(run.pipette[2 * row]) : 0;
      following_[lane] = run.pipette ? float(run.pipette[2 * row + 1]) : 0;
      if (run.series_mohm) {
        series_us_[lane] = float(1 / run.series_mohm[row]);
        const double v_mv =
            run.start_mv ? run.start_mv[row * run.nodes + run.electrode] : run.v_init_mv;
        const Injection& injection = *trials[lane].injection;
        const double first = run.settling_steps ? injection.holding : injection.command[0];
        state_.clamp_na[lane] = float((first - v_mv) / run.series_mohm[row]);
      }
    }
    each_patch([](auto& patch) { patch.prepare_curves(); });
    state_.reading = *measured_;
  }

  void settle(const Run& run, const LaneTrials& trials) {
    Lanes holding;
    for (int lane = 0; lane < kLanes; ++lane) {
      holding[lane] = float(trials[lane].injection->holding);
    }
    for (std::int64_t k = -run.settling_steps; k < 0; ++k) step(run, k, holding, nullptr);
    settled_ = state_;
  }

  void integrate(const Run& run, const LaneTrials& trials) {
    const int channels = int(channels_.size());
    Block command, target_mv;
    for (std::int64_t first = 0; first < trials.steps(); first += kBlockSteps) {
      trials.read_commands(first, command);
      if (trials.nudged()) trials.read_targets(first, target_mv);
      const std::int64_t size = std::min(kBlockSteps, trials.steps() - first);
      for (std::int64_t k = 0; k < size; ++k) {
        for (int p = 0; p < channels; ++p) blocks_[p][k] = *channels_[p];
        step(run, first + k, command[k], trials.nudged() ? &target_mv[k] : nullptr);
      }
      for (int p = 0; p < channels; ++p) {
        blocks_[p][size] = *channels_[p];
        trials.write(first, p, blocks_[p]);
      }
    }
  }

  void step(const Run& run, std::int64_t number, Lanes command, const Lanes* target_mv) {
    std::vector<Node>& nodes = state_.nodes;
    // As in NEURON, a mechanism's clock runs during the settling.
    const std::int64_t steps_done = run.settling_steps + number;
    const double t_ms = run.clock_ms + steps_done * run.dt_ms;
    if constexpr ((Membranes::Conduct::kActs || ...)) conduct(run, t_ms, command);
    Lanes current_na = command;
    Node& probed = nodes[run.probe[0]];
    const bool probe_is_v = first_probe_ == &probed.v_mv;
    // What the probe lacks of its target, which is a reading and so includes the bridge error.
    const auto gap_mv = [&] { return *target_mv - bridge_mohm_ * current_na - *first_probe_; };
    if (target_mv && probe_is_v) {
      const float conductance_us = float(run.capacitance_nf / run.nudge_tau_ms);
      const simd::Ints pulled = *target_mv == *target_mv;
      probed.load_us += pulled ? simd::splat(conductance_us) : Lanes{};
      probed.drive_na = pulled ? probed.drive_na + conductance_us * gap_mv() : probed.drive_na;
    }
    if (run.series_mohm) {
      current_na = state_.clamp_na = advance_clamped(run, command);
    } else {
      if (run.electrode >= 0) nodes[run.electrode].drive_na += current_na;
      advance_voltage(nodes, run.parent);
    }
    if (run.contacts) sum_potentials(run, current_na);
    const Step now{float(t_ms + run.dt_ms), current_na, nodes.data(), &state_.draws};
    each_patch([&](auto& patch) { patch.advance(nodes.data(), now, steps_done); });
    if (target_mv && !probe_is_v) {  // a mechanism's own voltage takes the same implicit step
      const float share = float(run.dt_ms / (run.dt_ms + run.nudge_tau_ms));
      *first_probe_ = *target_mv == *target_mv ? *first_probe_ + share * gap_mv() : *first_probe_;
    }
    if (run.pipette) {
      const Lanes unfiltered = *measured_ + bridge_mohm_ * current_na;
      state_.reading += following_ * (unfiltered - state_.reading);
    }
  }

  // The step's events, and then the currents that depend on them.
  void conduct(const Run& run, double t_ms, Lanes stimulus) {
    Node* nodes = state_.nodes.data();
    const auto receive = [&](const Ends& ends, Delivery& now) {
      now.nodes = nodes, now.draws = &state_.lane_draws[now.lane];
      const double* inputs = inputs_[now.lane] + std::size_t(ends.member) * Inputs;
      int kind = 0;
      each_patch([&](auto& patch) {
        if (kind++ != run.kind[ends.member]) return;
        patch.receive(ends.member, ends.receiver, inputs, parameters_[now.lane], now);
      });
    };
    if (run.wiring.connections) {
      const simd::Ints stuck = state_.events.deliver(run, nodes, receive);
      if (simd::any(stuck)) nodes[0].v_mv = stuck ? simd::splat(NAN) : nodes[0].v_mv;
    }
    const Step now{float(t_ms), stimulus, nodes, &state_.draws};
    each_patch([&](auto& patch) { patch.conduct(nodes, now); });
  }

  // Returns the clamp's current at the end of the step. That is worked out from the change in V,
  // since a small series resistance would magnify the rounding of V itself.
  Lanes advance_clamped(const Run& run, Lanes command_mv) {
    Node& node = state_.nodes[run.electrode];
    const Lanes before_mv = node.v_mv, gap_mv = command_mv - before_mv;
    node.load_us += series_us_;
    node.drive_na += series_us_ * gap_mv;
    advance_voltage(state_.nodes, run.parent);
    return series_us_ *
           (gap_mv - voltage_change(state_.nodes, run.parent, run.electrode, before_mv));
  }

  // A node's membrane current is whatever flows into it along the cable or from the electrode. So
  // each axial current counts with the difference between the weights at its two ends.
  void sum_potentials(const Run& run, Lanes current_na) {
    const std::vector<Node>& nodes = state_.nodes;
    axial_na_.resize(run.nodes);
    for (int i = 1; i < run.nodes; ++i) {
      axial_na_[i] = nodes[i].axial_us * (nodes[run.parent[i]].v_mv - nodes[i].v_mv);
    }
    for (int contact = 0; contact < run.contacts; ++contact) {
      const float* weights = &link_weights_[contact * run.nodes];
      Lanes sum{};
      if (run.electrode >= 0)
        sum += current_na * float(run.weights[contact * run.nodes + run.electrode]);
      for (int i = 1; i < run.nodes; ++i) sum += weights[i] * axial_na_[i];
      state_.potentials_mv[contact] = sum;
    }
  }

  State state_, settled_;
  std::vector<Lanes*> channels_;  // what is recorded
  std::vector<Block> blocks_;     // one for each channel
  std::array<const double*, kLanes> inputs_, parameters_;
  Lanes* first_probe_;
  Lanes* measured_;  // by the pipette: the first probe, or the clamp's current
  Lanes series_us_, bridge_mohm_, following_;
  std::vector<Lanes> axial_na_;
  std::vector<float> link_weights_;
};

}  // namespace factory::cable
