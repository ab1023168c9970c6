#include <pybind11/stl.h>

#include "bindings/bindings.hpp"
#include "signal/raster.hpp"
#include "signal/triggered.hpp"
#include "spiking/point_neurons.hpp"

namespace factory::bindings {
namespace {

using Size = std::int64_t;
using Numbers = Array<std::int32_t>;
using signal::Raster;

void require_rising(const Size* values, Size count, const char* message) {
  require(count > 0 && values[0] >= 0 && std::is_sorted(values, values + count), message);
}

// The kernels index by these, so each train is checked.
signal::Trains checked(const Array<Size>& starts, const Numbers& steps) {
  require_rising(starts.data(), starts.size(), "starts must rise");
  const signal::Trains trains{starts.size() - 1, starts.data(), steps.data()};
  require(trains.starts[trains.count] <= steps.size(), "starts must lie within the steps");
  for (Size train = 0; train < trains.count; ++train) {
    const auto *first = trains.steps + trains.starts[train],
               *stop = trains.steps + trains.starts[train + 1];
    require(first == stop || (*first >= 0 && std::is_sorted(first, stop)),
            "a train must rise from 0");
  }
  return trains;
}

// An array that `work` fills without the GIL.
template <class T, class Work>
Array<T> filled(std::vector<py::ssize_t> shape, Work work) {
  Array<T> result(shape);
  T* values = result.mutable_data();
  {
    const py::gil_scoped_release release;
    work(values);
  }
  return result;
}

Numbers as_array(const std::vector<std::int32_t>& values) {
  return Numbers(values.size(), values.data());
}

Numbers scatter_spikes(const Array<Size>& starts, Size steps, std::uint64_t seed) {
  require_rising(starts.data(), starts.size(), "starts must rise");
  require(steps > 0 && steps <= INT32_MAX, "steps are counted in 32 bits");
  const Size trains = starts.size() - 1;
  return filled<std::int32_t>({starts.data()[trains]}, [&](std::int32_t* out) {
    spiking::scatter_spikes(trains, starts.data(), steps, seed, out);
  });
}

py::tuple drive_neuron(bool is_adex, const Array<Size>& starts, const Numbers& spike_steps,
                       const Array<float>& weights_ns, Size steps) {
  const signal::Trains inputs = checked(starts, spike_steps);
  require(weights_ns.size() == inputs.count, "each train needs a weight");
  const auto neuron = is_adex ? spiking::Neuron::kAdEx : spiking::Neuron::kIzhikevich;
  std::vector<std::int32_t> fired;
  const auto v_mv = filled<float>({steps}, [&](float* out) {
    fired = spiking::drive_neuron(neuron, inputs, weights_ns.data(), steps, out);
  });
  return py::make_tuple(v_mv, as_array(fired));
}

py::tuple run_recurrent(const Array<float>& weights_ns, const Numbers& recorded, Size delay_steps,
                        float mean_pa, float deviation_pa, Size steps, Size most_spikes,
                        std::uint64_t seed) {
  require(weights_ns.ndim() == 2 && weights_ns.shape(0) == weights_ns.shape(1),
          "weights must be square");
  require(all_within(recorded, weights_ns.shape(0)), "a recorded neuron is not in the network");
  const spiking::RecurrentNetwork network{
      weights_ns.shape(0), recorded.size(), delay_steps, steps,        most_spikes,
      weights_ns.data(),   recorded.data(), mean_pa,     deviation_pa, seed};
  spiking::Firing firing;
  const auto v_mv = filled<float>(
      {recorded.size(), steps}, [&](float* out) { firing = spiking::run_recurrent(network, out); });
  return py::make_tuple(v_mv, as_array(firing.neurons), as_array(firing.steps));
}

Array<float> triggered_averages(const Array<std::uint16_t>& padded, const Array<Size>& starts,
                                const Numbers& steps, Size window, Size shuffles,
                                std::uint64_t seed) {
  const signal::Trains trains = checked(starts, steps);
  const Size samples = padded.size() - signal::kOverread;
  require(window > 0 && window <= samples && shuffles >= 0, "the window must fit in the signal");
  return filled<float>({trains.count, 1 + shuffles, window}, [&](float* out) {
    signal::triggered_averages(padded.data(), samples, trains, window, shuffles, seed, out);
  });
}

Raster make_raster(const Array<Size>& starts, const Numbers& steps, Size steps_per_bin,
                   const std::vector<Size>& edges) {
  require_rising(edges.data(), edges.size(), "edges must rise");
  require(steps_per_bin > 0, "a bin needs a step");
  return {checked(starts, steps), steps_per_bin, edges};
}

}  // namespace

void bind_trains(py::module_& module) {
  module.attr("LEVELS") = signal::kLevels;
  module.attr("OVERREAD") = signal::kOverread;
  module.attr("RASTER_LAGS") = Raster::kLags;
  module.def("scatter_spikes", &scatter_spikes);
  module.def("drive_neuron", &drive_neuron);
  module.def("run_recurrent", &run_recurrent);
  module.def("triggered_averages", &triggered_averages);
  py::class_<Raster>(module, "Raster")
      .def(py::init(&make_raster))
      .def("gather",
           [](const Raster& raster, const Array<float>& values) {
             require(values.size() == raster.bins, "each bin needs a value");
             return filled<float>({raster.stretches, raster.trains},
                                  [&](float* out) { raster.gather(values.data(), out); });
           })
      .def("scatter",
           [](const Raster& raster, const Array<float>& amounts) {
             require(amounts.size() == raster.stretches * raster.trains,
                     "amounts must be (stretches, trains)");
             return filled<float>({raster.bins},
                                  [&](float* out) { raster.scatter(amounts.data(), out); });
           })
      .def("sum_windows",
           [](const Raster& raster, const Array<float>& values) {
             require(values.size() == raster.bins + Raster::kLags, "a window must follow each bin");
             return filled<float>({raster.trains, Raster::kLags},
                                  [&](float* out) { raster.sum_windows(values.data(), out); });
           })
      .def("count_pairs", [](const Raster& raster) {
        return filled<float>({raster.trains, Raster::kLags},
                             [&](float* out) { raster.count_pairs(out); });
      });
}

}  // namespace factory::bindings
