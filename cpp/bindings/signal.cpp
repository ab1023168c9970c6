#include "bindings/bindings.hpp"
#include "signal/preprocess.hpp"

namespace factory::bindings {
namespace {

using signal::Size;

// Traces along the last axis of an array of any rank.
struct Traces {
  explicit Traces(const Array<float>& array)
      : shape(array.shape(), array.shape() + array.ndim()), data(array.data()) {
    require(!shape.empty() && shape.back() > 0, "traces need at least one sample");
    samples = shape.back();
    count = array.size() / samples;
  }

  // Calls action(index, trace) without the GIL.
  template <class Action>
  void each(Action action) const {
    const py::gil_scoped_release release;
    for (Size i = 0; i < count; ++i) action(i, data + i * samples);
  }

  std::vector<py::ssize_t> shape;
  const float* data;
  Size samples, count;
};

template <void (*Kernel)(const float*, Size, float*)>
Array<float> transform(const Array<float>& array) {
  const Traces traces(array);
  Array<float> result(traces.shape);
  float* out = result.mutable_data();
  traces.each([&](Size i, const float* x) { Kernel(x, traces.samples, out + i * traces.samples); });
  return result;
}

Array<float> decimate(const Array<float>& array, const Array<float>& taps, Size factor) {
  require(factor >= 1, "the factor must be at least 1");
  require(taps.ndim() == 1 && taps.size() % 2 == 1, "the filter needs an odd number of taps");
  const Traces traces(array);
  const Size outputs = (traces.samples + factor - 1) / factor, tap_count = taps.size();
  auto shape = traces.shape;
  shape.back() = outputs;
  Array<float> result(shape);
  float* out = result.mutable_data();
  std::vector<float> scratch;
  traces.each([&, weights = taps.data()](Size i, const float* x) {
    signal::decimate(x, traces.samples, weights, tap_count, factor, scratch, out + i * outputs);
  });
  return result;
}

py::tuple find_crossings(const Array<float>& array, float threshold) {
  const Traces traces(array);
  std::vector<Size> owners, samples;
  traces.each([&](Size i, const float* x) {
    signal::find_crossings(x, traces.samples, threshold, samples);
    owners.resize(samples.size(), i);
  });
  return py::make_tuple(Array<Size>(owners.size(), owners.data()),
                        Array<Size>(samples.size(), samples.data()));
}

Array<std::int32_t> quantise(const Array<float>& array, double scale) {
  require(scale > 0, "the scale must be positive");
  const Traces traces(array);
  Array<std::int32_t> result(traces.shape);
  std::int32_t* out = result.mutable_data();
  traces.each([&](Size i, const float* x) {
    require(signal::quantise(x, traces.samples, scale, out + i * traces.samples),
            "a value is not finite, or does not fit in 32 bits at this scale");
  });
  return result;
}

void unshuffle(const py::bytes& planes, py::array_t<std::int32_t, py::array::c_style>& out) {
  const std::string_view bytes = planes;
  require(Size(bytes.size()) == out.nbytes(), "the chunk is not of this row's size");
  signal::unshuffle(reinterpret_cast<const std::uint8_t*>(bytes.data()), out.size(),
                    out.mutable_data());
}

// To each trace: its offset, and its gain times the window of the bank from its start on.
void add_noise(py::array_t<float, py::array::c_style>& array, const Array<float>& offsets,
               const Array<float>& gains, const Array<float>& bank, const Array<Size>& starts) {
  const Size count = offsets.size(), samples = count ? array.size() / count : 0;
  require(gains.size() == count && starts.size() == count, "each trace needs a gain and a start");
  for (Size i = 0; i < count; ++i) {
    const Size start = starts.data()[i];
    require(start >= 0 && start + samples <= bank.size(), "a window is not within the bank");
    signal::add_noise(array.mutable_data() + i * samples, samples, offsets.data()[i],
                      gains.data()[i], bank.data() + start);
  }
}

// (rows, points): `values` at each index, moved on by its row's fraction of a sample.
Array<double> cubic(const Array<float>& values, const Array<Size>& index,
                    const Array<double>& fractions) {
  require(index.ndim() == 2 && index.shape(0) == fractions.size(), "each row needs a fraction");
  Array<double> result({index.shape(0), index.shape(1)});
  double* out = result.mutable_data();
  const Size points = index.shape(1), last = values.size() - 3, *at = index.data();
  for (Size row = 0; row < index.shape(0); ++row) {
    const double fraction = fractions.data()[row];
    for (Size k = 0; k < points; ++k, ++at) {
      require(*at >= 1 && *at <= last, "an index lacks its neighbours");
      *out++ = signal::cubic_at(values.data() + *at, fraction);
    }
  }
  return result;
}

}  // namespace

void bind_signal(py::module_& module) {
  module.def("log_compress", &transform<signal::log_compress>);
  module.def("standardise", &transform<signal::standardise>);
  module.def("decimate", &decimate);
  module.def("find_crossings", &find_crossings);
  module.def("quantise", &quantise);
  module.def("unshuffle", &unshuffle, py::arg(), py::arg().noconvert());
  module.def("add_noise", &add_noise, py::arg().noconvert(), py::arg(), py::arg(), py::arg(),
             py::arg());
  module.def("cubic", &cubic);
}

}  // namespace factory::bindings
