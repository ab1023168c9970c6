// The time loop for one cell, with a parameter set in each lane.
#pragma once

#include <tuple>

#include "cable/abi.hpp"
#include "cable/patch.hpp"

namespace factory::cable {

template <int Inputs, int Parameters, class... Membranes>
class CellKernel final : public Kernel {
 public:
  Sizes sizes() const override { return {kLanes, sizeof...(Membranes), Inputs, Parameters}; }

  void run(const Run& run) override {
    [[maybe_unused]] const simd::FlushDenormals flush;
    nodes_.resize(run.nodes);
    int kind = 0;
    each_patch([&](auto& patch) { patch.gather(run.kind, run.nodes, kind++); });
    std::vector<Lanes*> probes;
    for (int p = 0; p < run.probes; ++p) {
      probes.push_back(&nodes_[run.probe[p]].v_mv);
      each_patch([&](auto& patch) {
        if (Lanes* variable = patch.probe(run.probe[p])) probes.back() = variable;
      });
    }
    potentials_mv_.resize(run.contacts);
    for (Lanes& potential : potentials_mv_) probes.push_back(&potential);
    link_weights_.clear();
    for (const double* w = run.weights; w < run.weights + run.contacts * run.nodes;
         w += run.nodes) {
      for (int i = 0; i < run.nodes; ++i) link_weights_.push_back(i ? w[i] - w[run.parent[i]] : 0);
    }
    for (std::int64_t first_row = 0; first_row < run.rows; first_row += kLanes) {
      start(run, first_row);
      integrate(run, probes, first_row);
    }
  }

 private:
  template <class Action>
  void each_patch(Action action) {
    std::apply([&](auto&... patch) { (action(patch), ...); }, patches_);
  }

  void start(const Run& run, std::int64_t first_row) {
    std::fill(potentials_mv_.begin(), potentials_mv_.end(), Lanes{});
    for (int lane = 0; lane < kLanes; ++lane) {
      const std::int64_t row = std::min(first_row + lane, run.rows - 1);  // spare lanes repeat
      const double* axial_us = run.axial_us + (run.axial_per_row ? row * run.nodes : 0);
      for (int i = 0; i < run.nodes; ++i) {
        nodes_[i].v_mv[lane] = float(run.v_init_mv);
        nodes_[i].axial_us[lane] = float(axial_us[i]);
      }
      each_patch([&](auto& patch) {
        patch.start(run.inputs, Inputs, run.parameters + row * Parameters, lane, nodes_.data());
      });
    }
  }

  void integrate(const Run& run, const std::vector<Lanes*>& probes, std::int64_t first_row) {
    // Samples are collected in blocks, because a row's trace lies far from the next row's.
    constexpr std::int64_t kBlock = 64;
    const int channels = int(probes.size());
    std::vector<Lanes> block(channels * kBlock);
    const int lanes = int(std::min<std::int64_t>(kLanes, run.rows - first_row));
    for (std::int64_t first = 0; first < run.samples; first += kBlock) {
      const std::int64_t size = std::min(kBlock, run.samples - first);
      for (std::int64_t k = 0; k < size; ++k) {
        for (int p = 0; p < channels; ++p) block[p * kBlock + k] = *probes[p];
        step(run, first + k, probes.empty() ? nullptr : probes[0]);
      }
      for (int lane = 0; lane < lanes; ++lane) {
        for (int p = 0; p < channels; ++p) {
          float* trace = run.traces_mv + ((first_row + lane) * channels + p) * run.samples;
          for (std::int64_t k = 0; k < size; ++k) trace[first + k] = block[p * kBlock + k][lane];
        }
      }
    }
  }

  void step(const Run& run, std::int64_t sample, Lanes* probe) {
    const float stimulus = float(run.stimulus[sample]), t_ms = float((sample + 1) * run.dt_ms);
    if (run.electrode >= 0) nodes_[run.electrode].drive_na += stimulus;
    const bool nudged =
        run.target_mv && sample + 1 < run.samples && !std::isnan(run.target_mv[sample + 1]);
    const float target_mv = nudged ? float(run.target_mv[sample + 1]) : 0;
    const bool probe_is_v = nudged && probe == &nodes_[run.probe[0]].v_mv;
    if (probe_is_v) {
      const float conductance_us = float(run.capacitance_nf / run.nudge_tau_ms);
      nodes_[run.probe[0]].load_us += conductance_us;
      nodes_[run.probe[0]].drive_na += conductance_us * (target_mv - *probe);
    }
    advance_voltage(nodes_, run.parent);
    if (run.contacts) sum_potentials(run, stimulus);
    each_patch([&](auto& patch) { patch.advance(nodes_.data(), t_ms, stimulus); });
    if (nudged && !probe_is_v) {  // a mechanism's own voltage takes the same implicit step
      *probe += float(run.dt_ms / (run.dt_ms + run.nudge_tau_ms)) * (target_mv - *probe);
    }
  }

  // A node's membrane current is whatever flows into it along the cable or from the electrode. So
  // each axial current counts with the difference between the weights at its two ends.
  void sum_potentials(const Run& run, float stimulus) {
    axial_na_.resize(run.nodes);
    for (int i = 1; i < run.nodes; ++i) {
      axial_na_[i] = nodes_[i].axial_us * (nodes_[run.parent[i]].v_mv - nodes_[i].v_mv);
    }
    for (int contact = 0; contact < run.contacts; ++contact) {
      const float* weights = &link_weights_[contact * run.nodes];
      Lanes sum{};
      if (run.electrode >= 0)
        sum += stimulus * float(run.weights[contact * run.nodes + run.electrode]);
      for (int i = 1; i < run.nodes; ++i) sum += weights[i] * axial_na_[i];
      potentials_mv_[contact] = sum;
    }
  }

  std::vector<Node> nodes_;
  std::vector<Lanes> axial_na_, potentials_mv_;
  std::vector<float> link_weights_;
  std::tuple<Patch<Membranes>...> patches_;
};

}  // namespace factory::cable
