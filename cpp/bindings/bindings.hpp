#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <stdexcept>

namespace factory::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// Raises ValueError.
inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline bool all_within(const Array<std::int32_t>& values, py::ssize_t stop) {
  return std::all_of(values.data(), values.data() + values.size(),
                     [stop](std::int32_t value) { return value >= 0 && value < stop; });
}

void bind_cable(py::module_& module);
void bind_features(py::module_& module);
void bind_fields(py::module_& module);
void bind_groups(py::module_& module);
void bind_signal(py::module_& module);
void bind_spectra(py::module_& module);
void bind_spiking(py::module_& module);
void bind_trains(py::module_& module);

}  // namespace factory::bindings
