#include <pybind11/stl.h>

#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <tuple>
#include <vector>

#include "bindings/compiled.hpp"
#include "cable/abi.hpp"

namespace factory::bindings {
namespace {

// The commands, the targets or an empty array, the holding command, and the steps for a sample.
using InjectionArrays = std::tuple<Array<double>, Array<double>, double, double>;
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

// A kernel compiled for one cell, loaded from its shared library.
class CableKernel {
 public:
  explicit CableKernel(const std::string& path)
      : library_(path), kernel_(library_.function<cable::Kernel*()>("factory_create_kernel")()) {}

  int lanes() const { return kernel_->sizes().lanes; }

  // Fills `traces[j]`, which is (rows, channels, samples) for injection j. Each line of `trials`
  // is a row of `parameters`, an injection, and the row of its traces.
  void run(const Array<std::int32_t>& parent, const Array<std::int32_t>& kind,
           const Array<double>& inputs, const Array<double>& start_mv,
           const Array<double>& parameters, const Array<double>& axial_us,
           const std::vector<InjectionArrays>& injections, const Array<std::int64_t>& trials,
           std::vector<Traces>& traces, int electrode, const Array<std::int32_t>& probes,
           double dt_ms, double v_init_mv, std::int64_t settling_steps,
           const Array<double>& series_mohm, const Array<double>& pipette, double nudge_tau_ms,
           double capacitance_nf, const Array<double>& weights) {
    const cable::Sizes sizes = kernel_->sizes();
    const py::ssize_t nodes = parent.size();
    require_tree(parent);
    require(kind.size() == nodes && all_within(kind, sizes.kinds), "kind does not fit the kernel");
    require(parameters.ndim() == 2 && parameters.shape(1) == sizes.parameters,
            "parameters do not fit the kernel");
    const py::ssize_t rows = parameters.shape(0);
    require(start_mv.size() == 0 || start_mv.size() == rows * nodes,
            "start_mv must be (rows, nodes)");
    require(inputs.size() == (start_mv.size() ? rows : 1) * nodes * sizes.inputs,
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
    require(settling_steps >= 0, "settling_steps must not be negative");

    const auto injected =
        checked_injections(injections, traces, clamped + probes.size() + weights.shape(0));
    const auto listed = checked_trials(trials, rows, injected, traces);
    const cable::Run run{std::int64_t(listed.size()),
                         nodes,
                         probes.size(),
                         listed.data(),
                         parent.data(),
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
                         weights.data()};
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
      .def("run", &CableKernel::run, "parent"_a, "kind"_a, "inputs"_a, "start_mv"_a, "parameters"_a,
           "axial_us"_a, "injections"_a, "trials"_a, "traces"_a.noconvert(), "electrode"_a,
           "probes"_a, "dt_ms"_a, "v_init_mv"_a, "settling_steps"_a, "series_mohm"_a, "pipette"_a,
           "nudge_tau_ms"_a, "capacitance_nf"_a, "weights"_a);
}

}  // namespace factory::bindings
