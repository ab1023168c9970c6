#include "signal/spectra.hpp"

#include <pybind11/complex.h>

#include "bindings/bindings.hpp"

namespace factory::bindings {
namespace {

// Without conversion, so that the arguments' type chooses the precision.
template <class T>
using Exact = py::array_t<T, py::array::c_style>;

template <class Real>
Exact<Real> cut_frames(const Exact<Real>& traces, const Exact<Real>& window, py::ssize_t hop) {
  const py::ssize_t length = window.size();
  require(traces.ndim() == 2 && length > 0 && traces.shape(1) >= length && hop > 0,
          "traces must be (traces, samples), and as long as the window");
  const py::ssize_t frames = (traces.shape(1) - length) / hop + 1;
  Exact<Real> result({traces.shape(0), frames, length});
  Real* out = result.mutable_data();
  {
    const py::gil_scoped_release release;
    for (py::ssize_t i = 0; i < traces.shape(0); ++i, out += frames * length) {
      signal::cut_frames(traces.data() + i * traces.shape(1), frames, hop, window.data(), length,
                         out);
    }
  }
  return result;
}

template <class Real>
Exact<Real> sum_power(const Exact<std::complex<Real>>& spectra, const Exact<Real>& factors) {
  const py::ssize_t bins = factors.size();
  require(spectra.ndim() == 3 && spectra.shape(2) == bins,
          "spectra must be (traces, frames, bins)");
  const py::ssize_t frames = spectra.shape(1);
  Exact<Real> result({spectra.shape(0), bins});
  Real* out = result.mutable_data();
  {
    const py::gil_scoped_release release;
    for (py::ssize_t i = 0; i < spectra.shape(0); ++i, out += bins) {
      signal::sum_power(spectra.data() + i * frames * bins, frames, factors.data(), bins, out);
    }
  }
  return result;
}

}  // namespace

void bind_spectra(py::module_& module) {
  module.def("cut_frames", &cut_frames<float>).def("cut_frames", &cut_frames<double>);
  module.def("sum_power", &sum_power<float>).def("sum_power", &sum_power<double>);
}

}  // namespace factory::bindings
