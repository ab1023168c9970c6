#include <mutex>

#include "bindings/compiled.hpp"
#include "cable/group_abi.hpp"

namespace factory::bindings {
namespace {

using Numbers = Array<std::int32_t>;

// A network's cells that share a template, on a kernel that was compiled for their membranes.
class CellGroup {
 public:
  CellGroup(const std::string& path, const Numbers& parent, const Numbers& kind,
            const Array<double>& inputs, const Array<double>& axial_us, const Numbers& segment,
            const Numbers& node, int soma, bool is_random, const Array<double>& receptors,
            double dt_ms, double v_init_mv, double threshold_mv, py::ssize_t sources,
            const Numbers& source, const Numbers& site, const Array<float>& weight_us,
            const Array<float>& weights, py::ssize_t classes, const Numbers& owner)
      : library_(path), segments_(node.size()), sources_(sources) {
    const auto sizes = library_.function<cable::GroupSizes()>("factory_group_sizes")();
    const py::ssize_t nodes = parent.size(), synapses = source.size();
    require_tree(parent);
    require(kind.size() == nodes && all_within(kind, sizes.kinds) && axial_us.size() == nodes &&
                inputs.size() == nodes * sizes.inputs,
            "the nodes do not fit the kernel");
    require(segment.size() == nodes && all_within(segment, segments_) && all_within(node, nodes) &&
                soma >= 0 && soma < segments_,
            "the segments do not fit the nodes");
    require(weights.ndim() == 3 && weights.shape(0) > 0 && weights.shape(2) == segments_,
            "weights must be (contacts, cells, segments)");
    cells_ = weights.shape(1), outputs_ = classes + weights.shape(0) - 1;
    require(
        cells_ <= cable::kMostCells && segments_ <= cable::kMostSegments && synapses < INT32_MAX,
        "the group is too large");
    require(owner.size() == cells_ * segments_ && all_within(owner, classes),
            "each segment needs a class");
    require(site.size() == synapses && weight_us.size() == synapses && sources >= 0 &&
                all_within(source, sources) && all_within(site, 2 * cells_ * segments_),
            "a synapse has no source or no site");
    require(receptors.size() == 6, "there are two receptors of three numbers");
    const double* r = receptors.data();
    const cable::GroupPlan plan{cells_,
                                nodes,
                                segments_,
                                synapses,
                                sources,
                                classes,
                                weights.shape(0) - 1,
                                parent.data(),
                                kind.data(),
                                inputs.data(),
                                axial_us.data(),
                                segment.data(),
                                node.data(),
                                soma,
                                is_random,
                                {{r[0], r[1], r[2]}, {r[3], r[4], r[5]}},
                                dt_ms,
                                v_init_mv,
                                threshold_mv,
                                source.data(),
                                site.data(),
                                weight_us.data(),
                                weights.data(),
                                owner.data()};
    auto* create =
        library_.function<cable::Group*(const cable::GroupPlan&)>("factory_create_group");
    const py::gil_scoped_release release;
    group_.reset(create(plan));
  }

  void start(const Array<float>& steady_us, const Array<float>& steady_mv,
             const Array<std::uint64_t>& seeds) {
    require(steady_us.size() == cells_ && steady_mv.size() == cells_ && seeds.size() == cells_,
            "each cell needs a value");
    alone([&] { group_->start(steady_us.data(), steady_mv.data(), seeds.data()); });
  }

  py::tuple advance(const Numbers& step, const Numbers& source, py::ssize_t steps) {
    require(steps > 0 && steps <= cable::kMostSteps, "too many steps at once");
    require(step.size() == source.size() && all_within(step, steps) &&
                all_within(source, sources_) &&
                std::is_sorted(step.data(), step.data() + step.size()),
            "arrivals must be of known sources, in the order of these steps");
    Array<double> sums({outputs_, steps});
    Array<bool> fired({steps, cells_});
    Array<float> somata({steps, cells_});
    float* soma_mv = somata.mutable_data();
    double* sums_mv = sums.mutable_data();
    bool* marks = fired.mutable_data();
    std::fill_n(sums_mv, sums.size(), 0.);
    alone([&] {
      group_->advance({step.size(), step.data(), source.data()}, steps, sums_mv, marks, soma_mv);
    });
    return py::make_tuple(sums, fired, somata);
  }

  Array<float> voltages() {
    Array<float> result({cells_, segments_});
    float* v_mv = result.mutable_data();
    alone([&] { group_->read_voltages(v_mv); });
    return result;
  }

 private:
  template <class Work>
  void alone(Work work) {
    const py::gil_scoped_release release;
    const std::lock_guard<std::mutex> lock(busy_);
    work();
  }

  Library library_;
  py::ssize_t segments_, sources_, cells_, outputs_;
  std::unique_ptr<cable::Group> group_;
  std::mutex busy_;
};

}  // namespace

void bind_groups(py::module_& module) {
  using namespace pybind11::literals;
  using Doubles = const Array<double>&;
  using Floats = const Array<float>&;
  using Ints = const Numbers&;
  py::class_<CellGroup>(module, "CellGroup")
      .def(py::init<const std::string&, Ints, Ints, Doubles, Doubles, Ints, Ints, int, bool,
                    Doubles, double, double, double, py::ssize_t, Ints, Ints, Floats, Floats,
                    py::ssize_t, Ints>(),
           "path"_a, "parent"_a, "kind"_a, "inputs"_a, "axial_us"_a, "segment"_a, "node"_a,
           "soma"_a, "is_random"_a, "receptors"_a, "dt_ms"_a, "v_init_mv"_a, "threshold_mv"_a,
           "sources"_a, "source"_a, "site"_a, "weight_us"_a, "weights"_a, "classes"_a, "owner"_a)
      .def("start", &CellGroup::start)
      .def("advance", &CellGroup::advance)
      .def("voltages", &CellGroup::voltages);
}

}  // namespace factory::bindings
