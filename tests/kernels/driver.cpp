// Entry points to the header-only kernels, and a passive membrane for the two time loops.
#include "cable/group.hpp"
#include "cable/kernel.hpp"

namespace {
using namespace factory;
using namespace factory::cable;

// Its inputs are C / dt and the leak in µS, the reversal potential, and its node. The one
// parameter scales the leak.
struct Passive {
  static constexpr int kScalars = 3, kShared = 1, kVectors = 0, kProbe = -1, kWeights = 0;

  static void start(const double* in, const double* parameters, Moment& now, double* out) {
    std::copy_n(in, 3, out);
    out[3] = parameters ? parameters[0] : 1;
    out[4] = in[0] + out[3] * in[1];
    out[5] = out[3] * in[1] * (in[2] - now.voltage_at(in[3]));
  }
  static void receive(int, const Node&, const double*, const double*, Lanes*, Delivery&) {}

  template <int Place>
  struct Stage {
    static constexpr bool kActs = Place == 1;
    static constexpr int kCurves = 0, kLaneCurves = 0;
    static void curves(double, double*) {}
    static void lane_curves(Lanes, const Lanes*, Lanes*) {}
    static void run(Node& node, const float* in, const Lanes* shared, Lanes*, const Lanes*,
                    const Lanes*, const Step&) {
      node.load_us = in[0] + shared[0] * in[1];
      node.drive_na = shared[0] * in[1] * (in[2] - node.v_mv);
    }
  };
  using Slow = Stage<0>;
  using Advance = Stage<1>;
  using Conduct = Stage<2>;
};

// Calls `action` on each set of lanes, in place. `count` is a multiple of the lanes.
template <class Action>
void each(float* x, int count, Action action) {
  for (int i = 0; i < count; i += kLanes) {
    Lanes lanes;
    std::memcpy(&lanes, x + i, sizeof lanes);
    lanes = action(lanes);
    std::memcpy(x + i, &lanes, sizeof lanes);
  }
}
}  // namespace

#define EXPORT extern "C" __attribute__((visibility("default")))
EXPORT Kernel* factory_create_kernel() { return new CellKernel<4, 1, Passive>; }
EXPORT GroupSizes factory_group_sizes() { return CellGroup<4, Passive>::kSizes; }
EXPORT Group* factory_create_group(const GroupPlan& plan) {
  return new CellGroup<4, Passive>(plan);
}
EXPORT int lanes() { return kLanes; }

#define FUNCTION(name)                                     \
  EXPORT void of_##name(float* x, int count) {             \
    each(x, count, [](Lanes y) { return simd::name(y); }); \
  }
FUNCTION(exp)
FUNCTION(expm1)
FUNCTION(log)
FUNCTION(sqrt)
FUNCTION(fabs)
FUNCTION(floor)
FUNCTION(sin)
FUNCTION(cos)
FUNCTION(atan)
FUNCTION(tanh)
EXPORT void of_pow(float* x, int count) {
  each(x, count, [](Lanes y) { return simd::pow(y, simd::splat(2.5f)); });
}

// `nodes` is (count, 4, lanes), in the order of Node's members.
EXPORT void solve(float* nodes, int count, const std::int32_t* parent) {
  std::vector<Node> tree(count);
  std::memcpy(tree.data(), nodes, count * sizeof(Node));
  advance_voltage(tree, parent);
  std::memcpy(nodes, tree.data(), count * sizeof(Node));
}

// Fills (draws, lanes) with uniform, exponential, normal or binomial numbers.
EXPORT void draw(float* x, int count, int kind, const std::uint64_t* seeds, float p, float n) {
  Draws draws;
  for (int lane = 0; lane < kLanes; ++lane) draws.seed(lane, seeds[lane], 0);
  each(x, count, [&](Lanes) {
    if (kind == 3) return draws.binomial(simd::splat(p), simd::splat(n));
    return kind == 0 ? draws.uniform() : kind == 1 ? draws.exponential() : draws.normal();
  });
}
