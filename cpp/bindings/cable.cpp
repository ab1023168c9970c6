#include <dlfcn.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "bindings/bindings.hpp"
#include "cable/abi.hpp"

namespace factory::bindings {
namespace {

bool all_within(const Array<std::int32_t>& values, py::ssize_t stop) {
  return std::all_of(values.data(), values.data() + values.size(),
                     [stop](std::int32_t value) { return value >= 0 && value < stop; });
}

// A kernel compiled for one cell, loaded from its shared library.
class CableKernel {
 public:
  explicit CableKernel(const std::string& path)
      : library_(dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL), dlclose) {
    void* create = library_ ? dlsym(library_.get(), "factory_create_kernel") : nullptr;
    if (!create) throw std::runtime_error(dlerror());
    kernel_.reset(reinterpret_cast<cable::Kernel* (*)()>(create)());
  }

  int lanes() const { return kernel_->sizes().lanes; }

  Array<float> run(const Array<std::int32_t>& parent, const Array<std::int32_t>& kind,
                   const Array<double>& inputs, const Array<double>& parameters,
                   const Array<double>& axial_us, const Array<double>& stimulus, int electrode,
                   const Array<std::int32_t>& probes, double dt_ms, double v_init_mv,
                   const Array<double>& target_mv, double nudge_tau_ms, double capacitance_nf,
                   const Array<double>& weights) {
    const cable::Sizes sizes = kernel_->sizes();
    const py::ssize_t nodes = parent.size();
    require(nodes > 0, "the tree is empty");
    for (py::ssize_t i = 1; i < nodes; ++i) {
      require(parent.data()[i] >= 0 && parent.data()[i] < i, "a node comes before its parent");
    }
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
  std::unique_ptr<void, int (*)(void*)> library_;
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
