// What the extension module and a compiled network kernel agree on.
#pragma once

#include <cstdint>

namespace factory::cable {

// A synapse is addressed in 32 bits, and these keep it there.
constexpr std::int64_t kMostCells = 1024, kMostSegments = 1 << 18, kMostSteps = 255;

struct Receptor {
  double rise_ms, decay_ms, reversal_mv;
};

// Cells that share a template. Node 0 is the root, and every other node comes after its parent.
struct GroupPlan {
  std::int64_t cells, nodes, segments, synapses, sources, classes, probes;
  const std::int32_t* parent;   // (nodes)
  const std::int32_t* kind;     // (nodes): which membrane the node has
  const double* inputs;         // (nodes, GroupSizes::inputs)
  const double* axial_us;       // (nodes): conductance to the parent
  const std::int32_t* segment;  // (nodes): its own, or for a bare node a neighbour's
  const std::int32_t* node;     // (segments)
  std::int32_t soma;            // a segment
  bool is_random;               // so that each cell has a first state of its own
  Receptor receptors[2];
  double dt_ms, v_init_mv, threshold_mv;
  const std::int32_t* source;  // (synapses)
  const std::int32_t* site;    // (synapses): an index into (cells, segments, receptors)
  const float* weight_us;      // (synapses): the peak conductance
  // (1 + probes, cells, segments): mV at each contact for a nA through the membrane. The first
  // contact's potential is summed by class.
  const float* weights;
  const std::int32_t* owner;  // (cells, segments): the class
};

// The spikes that arrive during some steps, in the order of those.
struct Arrivals {
  std::int64_t count;
  const std::int32_t *step, *source;
};

struct GroupSizes {
  std::int32_t kinds, inputs;
};

class Group {
 public:
  virtual ~Group() = default;
  // Back to the first state. Each cell gets a steady conductance at its soma, and a seed for its
  // random channels.
  virtual void start(const float* steady_us, const float* steady_mv,
                     const std::uint64_t* seeds) = 0;
  // Adds to `sums_mv` (classes + probes, steps), and fills `fired` and `soma_mv` (steps, cells).
  virtual void advance(const Arrivals& arrivals, int steps, double* sums_mv, bool* fired,
                       float* soma_mv) = 0;
  virtual void read_voltages(float* v_mv) const = 0;  // (cells, segments)
};

}  // namespace factory::cable
