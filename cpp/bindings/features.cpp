#include "signal/features.hpp"

#include <pybind11/stl.h>

#include "bindings/bindings.hpp"

namespace factory::bindings {
namespace {

using Numbers = std::vector<double>;

// What is measured in the traces of one sweep. See fitting/tasks/current_clamp/features.py.
struct FeaturePlan {
  double dt_ms;
  float threshold_mv, ceiling_mv;
  std::vector<std::int64_t> edges;
  double onset_ms;
  Numbers count_times_ms, reference_ms, widths_ms, lags_ms, fractions;

  // For each trace: the bins' means; the running counts; the whole count; the coincidences for
  // each width; the first spike's waveform; that of the later ones; their mean interval.
  Array<double> measure(const Array<float>& traces_mv) const {
    require(traces_mv.ndim() == 2 && traces_mv.shape(1) > 1, "traces must be (rows, samples)");
    const py::ssize_t rows = traces_mv.shape(0), samples = traces_mv.shape(1);
    const auto not_rising = std::adjacent_find(edges.begin(), edges.end(), std::greater_equal<>());
    require(!edges.empty() && edges[0] >= 0 && edges.back() <= samples && not_rising == edges.end(),
            "edges must rise within the trace");
    const py::ssize_t bins = edges.size() - 1;
    const py::ssize_t width =
        bins + count_times_ms.size() + 1 + widths_ms.size() + 2 * lags_ms.size() + fractions.size();
    Array<double> features({rows, width});
    double* out = features.mutable_data();
    const float* v_mv = traces_mv.data();
    const py::gil_scoped_release release;
    Numbers spikes_ms;
    for (py::ssize_t row = 0; row < rows; ++row, v_mv += samples) {
      signal::find_spike_times(v_mv, samples, dt_ms, threshold_mv, spikes_ms);
      const std::int64_t count = spikes_ms.size();
      signal::mean_in_bins(v_mv, edges.data(), bins, ceiling_mv, out);
      out += bins;
      for (double time_ms : count_times_ms) {
        *out++ = signal::running_count(spikes_ms, onset_ms, time_ms);
      }
      *out++ = count;
      for (double ms : widths_ms) *out++ = signal::soft_coincidences(spikes_ms, reference_ms, ms);
      const std::int64_t first = std::min<std::int64_t>(count, 1);
      signal::mean_waveform(v_mv, samples, dt_ms, spikes_ms.data(), first, count, lags_ms, out);
      out += lags_ms.size();
      const std::int64_t skipped = count > 1;  // a lone spike stands in for the later ones
      const std::int64_t later = count - skipped;
      const double* later_ms = spikes_ms.data() + skipped;
      signal::mean_waveform(v_mv, samples, dt_ms, later_ms, later, later, lags_ms, out);
      out += lags_ms.size();
      signal::mean_interval(v_mv, samples, dt_ms, spikes_ms.data(), count, fractions, out);
      out += fractions.size();
    }
    return features;
  }
};

Array<double> spike_times(const Array<float>& trace_mv, double dt_ms, float threshold_mv) {
  Numbers times_ms;
  signal::find_spike_times(trace_mv.data(), trace_mv.size(), dt_ms, threshold_mv, times_ms);
  return Array<double>(times_ms.size(), times_ms.data());
}

}  // namespace

void bind_features(py::module_& module) {
  using namespace pybind11::literals;
  module.def("spike_times", &spike_times);
  py::class_<FeaturePlan>(module, "FeaturePlan")
      .def(py::init<double, float, float, std::vector<std::int64_t>, double, Numbers, Numbers,
                    Numbers, Numbers, Numbers>(),
           "dt_ms"_a, "threshold_mv"_a, "ceiling_mv"_a, "edges"_a, "onset_ms"_a, "count_times_ms"_a,
           "reference_ms"_a, "widths_ms"_a, "lags_ms"_a, "fractions"_a)
      .def("measure", &FeaturePlan::measure);
}

}  // namespace factory::bindings
