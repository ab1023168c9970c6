#include <algorithm>

#include "bindings/bindings.hpp"
#include "fields/line_source.hpp"
#include "fields/segment_sum.hpp"

namespace factory::bindings {
namespace {

using fields::SegmentSum;

Array<double> line_source_weights(const Array<double>& start_um, const Array<double>& end_um,
                                  const Array<double>& diameter_um, const Array<double>& points_um,
                                  double conductivity, int threads) {
  const py::ssize_t count = diameter_um.size();
  require(start_um.size() == 3 * count && end_um.size() == 3 * count, "the segments do not match");
  require(points_um.ndim() == 3 && points_um.shape(2) == 3, "points must be (contacts, points, 3)");
  require(threads >= 1, "there must be a thread");
  const fields::Segments segments{count, start_um.data(), end_um.data(), diameter_um.data()};
  const fields::Contacts contacts{points_um.shape(0), points_um.shape(1), points_um.data()};
  Array<double> weights({points_um.shape(0), count});
  double* out = weights.mutable_data();
  {
    const py::gil_scoped_release release;
    fields::line_source_weights(segments, contacts, conductivity, threads, out);
  }
  return weights;
}

SegmentSum make_sum(const Array<double>& weights, const Array<std::int32_t>& classes) {
  const py::ssize_t count = classes.size();
  require(weights.ndim() == 2 && weights.shape(1) == count, "each segment needs a class");
  require(std::all_of(classes.data(), classes.data() + count,
                      [count](std::int32_t owner) { return owner >= 0 && owner < count; }),
          "classes are numbered from 0");
  return {weights.data(), classes.data(), weights.shape(0), count};
}

template <class Real>
Array<double> apply(const SegmentSum& sum, const Array<Real>& currents, int threads) {
  require(currents.ndim() == 2 && currents.shape(0) == sum.segments, "the currents do not match");
  require(threads >= 1, "there must be a thread");
  const fields::Size samples = currents.shape(1);
  Array<double> sums({sum.classes, sum.contacts, samples});
  double* out = sums.mutable_data();
  {
    const py::gil_scoped_release release;
    sum.apply(currents.data(), samples, threads, out);
  }
  return sums;
}

}  // namespace

void bind_fields(py::module_& module) {
  module.def("line_source_weights", &line_source_weights);
  py::class_<SegmentSum>(module, "SegmentSum")
      .def(py::init(&make_sum))
      .def("of_floats", &apply<float>)
      .def("of_doubles", &apply<double>);
}

}  // namespace factory::bindings
