#include "bindings/bindings.hpp"

PYBIND11_MODULE(_core, module) {
  module.doc() = "The compiled kernels. Private: use factory.signals and factory.engines.";
  factory::bindings::bind_cable(module);
  factory::bindings::bind_features(module);
  factory::bindings::bind_fields(module);
  factory::bindings::bind_groups(module);
  factory::bindings::bind_signal(module);
  factory::bindings::bind_spectra(module);
  factory::bindings::bind_spiking(module);
  factory::bindings::bind_trains(module);
}
