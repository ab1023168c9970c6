#include <pybind11/stl.h>

#include <algorithm>

#include "bindings/bindings.hpp"
#include "spiking/brunel.hpp"

namespace factory::bindings {
namespace {

using spiking::Circuit;
using spiking::Size;
using Numbers = Array<std::int32_t>;

constexpr Size kMostSteps = 10000;  // of a delay or a refractory time

Circuit make_circuit(Size excitatory, Size inhibitory, Size excitatory_inputs,
                     Size inhibitory_inputs, std::uint64_t seed) {
  require(excitatory > 0 && inhibitory > 0 && excitatory + inhibitory < 400000, "too many neurons");
  require(std::min(excitatory_inputs, inhibitory_inputs) >= 0 &&
              std::max(excitatory_inputs, inhibitory_inputs) < 65536,
          "a neuron's inputs are counted in 16 bits");
  return {excitatory, inhibitory, excitatory_inputs, inhibitory_inputs, seed};
}

Numbers sources(const Circuit& circuit, Size target) {
  Numbers result(circuit.inputs());
  spiking::draw_sources(circuit, target, result.mutable_data());
  return result;
}

bool all_between(const std::int32_t* values, Size count, Size low) {
  return std::all_of(values, values + count, [=](Size x) { return x >= low && x <= kMostSteps; });
}

py::tuple simulate(const Circuit& circuit, const std::vector<std::int32_t>& delays,
                   const Array<float>& v_start_mv, const Array<float>& decay,
                   const Array<float>& threshold_mv, const Numbers& refractory_steps,
                   const Array<bool>& recorded, float reset_mv, float excitatory_mv,
                   float inhibitory_mv, const std::vector<double>& drive_tail, Size drive_start,
                   Size steps) {
  for (const Size size : {v_start_mv.size(), decay.size(), threshold_mv.size(),
                          refractory_steps.size(), recorded.size()}) {
    require(size == circuit.neurons(), "each neuron needs a value");
  }
  require(!delays.empty() && all_between(delays.data(), delays.size(), 1), "a delay is too long");
  require(all_between(refractory_steps.data(), circuit.neurons(), 0), "refractory for too long");
  require(steps >= 0 && drive_tail.size() < 32768, "the steps or the drive are out of range");
  const spiking::Network network{circuit,
                                 delays,
                                 v_start_mv.data(),
                                 decay.data(),
                                 threshold_mv.data(),
                                 refractory_steps.data(),
                                 recorded.data(),
                                 reset_mv,
                                 excitatory_mv,
                                 inhibitory_mv,
                                 drive_tail,
                                 drive_start,
                                 steps};
  spiking::Activity activity;
  {
    const py::gil_scoped_release release;
    activity = spiking::simulate(network);
  }
  return py::make_tuple(Numbers({steps, Size(2)}, activity.counts.data()),
                        Numbers(activity.neurons.size(), activity.neurons.data()),
                        Numbers(activity.steps.size(), activity.steps.data()));
}

}  // namespace

void bind_spiking(py::module_& module) {
  using namespace pybind11::literals;
  py::class_<Circuit>(module, "Circuit")
      .def(py::init(&make_circuit))
      .def("sources", &sources)
      .def("simulate", &simulate, "delays"_a, "v_start_mv"_a, "decay"_a, "threshold_mv"_a,
           "refractory_steps"_a, "recorded"_a, "reset_mv"_a, "excitatory_mv"_a, "inhibitory_mv"_a,
           "drive_tail"_a, "drive_start"_a, "steps"_a);
}

}  // namespace factory::bindings
