#include <pybind11/stl.h>

#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "bindings/compiled.hpp"
#include "cable/abi.hpp"

namespace factory::bindings {
namespace {

// A kernel compiled for one cell, loaded from its shared library.
class CableKernel {
 public:
  explicit CableKernel(const std::string& path)
      : library_(path), kernel_(library_.function<cable::Kernel*()>("factory_create_kernel")()) {}

  int lanes() const { return kernel_->sizes().lanes; }

  Array<float> run(const Array<std::int32_t>& parent, const Array<std::int32_t>& kind,
                   const Array<double>& inputs, const Array<double>& parameters,
                   const Array<double>& axial_us, const Array<double>& stimulus, int electrode,
                   const Array<std::int32_t>& probes, double dt_ms, double v_init_mv,
                   const Array<double>& target_mv, double nudge_tau_ms, double capacitance_nf,
                   const Array<double>& weights) {
    const cable::Sizes sizes = kernel_->sizes();
    const py::ssize_t nodes = parent.size();
    require_tree(parent);
    require(kind.size() == nodes && all_within(kind, sizes.kinds), "kind does not fit the kernel");
    require(inputs.size() == nodes * sizes.inputs, "inputs do not fit the kernel");
    require(parameters.ndim() == 2 && parameters.shape(1) == sizes.parameters,
            "parameters do not fit the kernel");
    const py::ssize_t rows = parameters.shape(0);
    require(axial_us.size() == nodes || axial_us.size() == rows * nodes,
            "axial_us must be (nodes) or (rows, nodes)");
    require(electrode < nodes && all_within(probes, nodes), "a site is not in the tree");
    require(target_mv.size() == 0 || (target_mv.size() == stimulus.size() && probes.size() > 0),
            "target_mv needs a probe, and a value for each sample");

    require(weights.ndim() == 2 && weights.shape(1) == nodes, "weights must be (contacts, nodes)");

    Array<float> traces({rows, probes.size() + weights.shape(0), stimulus.size()});
    const cable::Run run{rows,
                         stimulus.size(),
                         nodes,
                         probes.size(),
                         parent.data(),
                         kind.data(),
                         inputs.data(),
                         parameters.data(),
                         axial_us.data(),
                         axial_us.size() > nodes,
                         stimulus.data(),
                         electrode,
                         probes.data(),
                         dt_ms,
                         v_init_mv,
                         target_mv.size() ? target_mv.data() : nullptr,
                         nudge_tau_ms,
                         capacitance_nf,
                         weights.shape(0),
                         weights.data(),
                         traces.mutable_data()};
    {
      const py::gil_scoped_release release;
      const std::lock_guard<std::mutex> lock(busy_);  // the kernel keeps its work space
      kernel_->run(run);
    }
    return traces;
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
      .def("run", &CableKernel::run, "parent"_a, "kind"_a, "inputs"_a, "parameters"_a, "axial_us"_a,
           "stimulus"_a, "electrode"_a, "probes"_a, "dt_ms"_a, "v_init_mv"_a, "target_mv"_a,
           "nudge_tau_ms"_a, "capacitance_nf"_a, "weights"_a);
}

}  // namespace factory::bindings
