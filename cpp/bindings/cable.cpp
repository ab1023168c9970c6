#include <pybind11/stl.h>

#include <algorithm>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "bindings/compiled.hpp"
#include "cable/abi.hpp"

namespace factory::bindings {
namespace {

// The commands, the targets or an empty array, the holding command, and the steps for a sample.
using InjectionArrays = std::tuple<Array<double>, Array<double>, double, double>;
// The ends, the triggers, the weights, the arrivals and where each row's begin; see cable::Wiring.
using WiringArrays = std::tuple<Array<std::int32_t>, Array<double>, Array<double>, Array<double>,
                                Array<std::int64_t>>;
using Traces = py::array_t<float, py::array::c_style>;

std::vector<cable::Injection> checked_injections(const std::vector<InjectionArrays>& injections,
                                                 const std::vector<Traces>& traces,
                                                 py::ssize_t channels) {
  require(traces.size() == injections.size(), "each injection needs its traces");
  std::vector<cable::Injection> found;
  for (const auto& [command, target_mv, holding, steps_per_sample] : injections) {
    const Traces& own = traces[found.size()];
    const py::ssize_t steps = command.size();
    require(own.ndim() == 3 && own.shape(1) == channels,
            "traces must be (rows, channels, samples)");
    require(steps > 0 && steps_per_sample > 0 && (own.shape(2) - 1) * steps_per_sample < steps,
            "a sample lies beyond the command");
    require(target_mv.size() == 0 || target_mv.size() == steps, "a target is not of every step");
    found.push_back({command.data(), target_mv.size() ? target_mv.data() : nullptr, steps, holding,
                     steps_per_sample, own.shape(2)});
  }
  return found;
}

std::vector<cable::Trial> checked_trials(const Array<std::int64_t>& trials, py::ssize_t rows,
                                         const std::vector<cable::Injection>& injections,
                                         std::vector<Traces>& traces) {
  require(trials.ndim() == 2 && trials.shape(1) == 3, "trials must be (trials, 3)");
  const auto within = [](std::int64_t index, std::size_t size) {
    return std::size_t(index) < size;
  };
  std::vector<cable::Trial> found;
  for (py::ssize_t i = 0; i < trials.shape(0); ++i) {
    const std::int64_t row = trials.at(i, 0), injection = trials.at(i, 1), place = trials.at(i, 2);
    require(within(row, rows) && within(injection, injections.size()) &&
                within(place, traces[injection].shape(0)),
            "a trial names what does not exist");
    found.push_back({row, &injections[injection], traces[injection].mutable_data(place)});
  }
  return found;
}

cable::Wiring checked_wiring(const WiringArrays& arrays, py::ssize_t rows, py::ssize_t nodes,
                             py::ssize_t members, int width) {
  const auto& [ends, triggers, weights, arrivals, first_arrival] = arrays;
  const py::ssize_t connections = ends.size() / 3, lists = first_arrival.size() - 1;
  require(ends.size() == 3 * connections && triggers.size() == 2 * connections,
          "ends must be (connections, 3), and triggers (connections, 2)");
  require(weights.ndim() == 3 && (weights.shape(0) == 1 || weights.shape(0) == rows) &&
              weights.shape(1) == connections && weights.shape(2) >= width,
          "weights must be (rows or 1, connections, as many as NET_RECEIVE takes)");
  require(arrivals.ndim() == 2 && arrivals.shape(1) == 3, "arrivals must be (events, 3)");
  const std::int64_t* first = first_arrival.data();
  require((lists == 1 || lists == rows) && first[0] == 0 && first[lists] == arrivals.shape(0) &&
              std::is_sorted(first, first + lists + 1),
          "first_arrival does not divide the arrivals among the rows");
  const cable::Wiring wiring{connections,
                             weights.shape(2),
                             reinterpret_cast<const cable::Ends*>(ends.data()),
                             reinterpret_cast<const cable::Trigger*>(triggers.data()),
                             weights.data(),
                             reinterpret_cast<const cable::Arrival*>(arrivals.data()),
                             first,
                             weights.shape(0) > 1,
                             lists > 1};
  const auto leads_somewhere = [&](const cable::Ends& each) {
    return each.member >= 0 && each.member < members && each.watched < nodes;
  };
  const auto is_connected = [&](const cable::Arrival& each) {
    return each.connection >= 0 && each.connection < connections;
  };
  require(std::all_of(wiring.ends, wiring.ends + connections, leads_somewhere) &&
              std::all_of(wiring.arrivals, wiring.arrivals + arrivals.shape(0), is_connected),
          "an event has nowhere to go");
  return wiring;
}

// A kernel compiled for one cell, loaded from its shared library.
class CableKernel {
 public:
  explicit CableKernel(const std::string& path)
      : library_(path), kernel_(library_.function<cable::Kernel*()>("factory_create_kernel")()) {}

  int lanes() const { return kernel_->sizes().lanes; }

  // Fills `traces[j]`, which is (rows, channels, samples) for injection j. Each line of `trials`
  // is a row of `parameters`, an injection, and the row of its traces.
  void run(const Array<std::int32_t>& parent, const Array<std::int32_t>& node,
           const Array<std::int32_t>& kind, const Array<double>& inputs,
           const Array<double>& start_mv, const Array<double>& parameters,
           const Array<double>& axial_us, const std::vector<InjectionArrays>& injections,
           const Array<std::int64_t>& trials, std::vector<Traces>& traces, int electrode,
           const Array<std::int32_t>& probes, double dt_ms, double v_init_mv,
           std::int64_t settling_steps, const Array<double>& series_mohm,
           const Array<double>& pipette, double nudge_tau_ms, double capacitance_nf,
           const Array<double>& weights, const Array<std::uint64_t>& seeds, double clock_ms,
           const std::optional<WiringArrays>& wiring) {
    const cable::Sizes sizes = kernel_->sizes();
    const py::ssize_t nodes = parent.size(), members = node.size();
    require_tree(parent);
    require(members >= nodes && all_within(node, nodes), "a member is not in the tree");
    require(kind.size() == members && all_within(kind, sizes.kinds),
            "kind does not fit the kernel");
    require(parameters.ndim() == 2 && parameters.shape(1) == sizes.parameters,
            "parameters do not fit the kernel");
    const py::ssize_t rows = parameters.shape(0);
    require(start_mv.size() == 0 || start_mv.size() == rows * nodes,
            "start_mv must be (rows, nodes)");
    require(inputs.size() == (start_mv.size() ? rows : 1) * members * sizes.inputs,
            "inputs do not fit the kernel");
    require(axial_us.size() == nodes || axial_us.size() == rows * nodes,
            "axial_us must be (nodes) or (rows, nodes)");
    require(electrode < nodes && probes.size() > 0 && all_within(probes, nodes),
            "a site is not in the tree");
    const bool clamped = series_mohm.size() > 0;
    require(!clamped || (series_mohm.size() == rows && electrode >= 0),
            "series_mohm must be (rows), and needs an electrode");
    require(pipette.size() == 0 || pipette.size() == 2 * rows, "pipette must be (rows, 2)");
    require(weights.ndim() == 2 && weights.shape(1) == nodes, "weights must be (contacts, nodes)");
    require(seeds.size() == rows, "seeds must be (rows)");
    require(settling_steps >= 0, "settling_steps must not be negative");

    const auto injected =
        checked_injections(injections, traces, clamped + probes.size() + weights.shape(0));
    const auto listed = checked_trials(trials, rows, injected, traces);
    const cable::Run run{
        std::int64_t(listed.size()),
        nodes,
        members,
        probes.size(),
        listed.data(),
        parent.data(),
        node.data(),
        kind.data(),
        inputs.data(),
        parameters.data(),
        axial_us.data(),
        axial_us.size() > nodes,
        electrode,
        probes.data(),
        dt_ms,
        v_init_mv,
        start_mv.size() ? start_mv.data() : nullptr,
        settling_steps,
        clamped ? series_mohm.data() : nullptr,
        pipette.size() ? pipette.data() : nullptr,
        nudge_tau_ms,
        capacitance_nf,
        weights.shape(0),
        weights.data(),
        seeds.data(),
        clock_ms,
        wiring ? checked_wiring(*wiring, rows, nodes, members, sizes.weights) : cable::Wiring{}};
    {
      const py::gil_scoped_release release;
      const std::lock_guard<std::mutex> lock(busy_);  // the kernel keeps its work space
      kernel_->run(run);
    }
  }

 private:
  Library library_;
  std::unique_ptr<cable::Kernel> kernel_;
  std::mutex busy_;
};

}  // namespace

void bind_cable(py::module_& module) {
  using namespace pybind11::literals;
  module.attr("KERNEL_HEADERS") = std::map<std::string, std::string>{
#include "kernel_headers.inc"
  };
  py::class_<CableKernel>(module, "CableKernel")
      .def(py::init<const std::string&>())
      .def_property_readonly("lanes", &CableKernel::lanes)
      .def("run", &CableKernel::run, "parent"_a, "node"_a, "kind"_a, "inputs"_a, "start_mv"_a,
           "parameters"_a, "axial_us"_a, "injections"_a, "trials"_a, "traces"_a.noconvert(),
           "electrode"_a, "probes"_a, "dt_ms"_a, "v_init_mv"_a, "settling_steps"_a, "series_mohm"_a,
           "pipette"_a, "nudge_tau_ms"_a, "capacitance_nf"_a, "weights"_a, "seeds"_a, "clock_ms"_a,
           "wiring"_a);
}

}  // namespace factory::bindings
