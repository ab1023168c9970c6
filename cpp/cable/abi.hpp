// What the extension module and a compiled cable kernel agree on.
#pragma once

#include <cstdint>

namespace factory::cable {

// One stimulus applied to many parameter sets of one cell. Node 0 is the root, and every other
// node comes after its parent.
struct Run {
  std::int64_t rows, samples, nodes, probes;
  const std::int32_t* parent;  // (nodes)
  const std::int32_t* kind;    // (nodes): which membrane the node has
  const double* inputs;        // (nodes, Sizes::inputs): values that differ from node to node
  const double* parameters;    // (rows, Sizes::parameters)
  const double* axial_us;      // (rows or 1, nodes): conductance to the parent
  bool axial_per_row;
  const double* stimulus;     // (samples): nA, held over the step that starts at each sample
  std::int32_t electrode;     // the node that takes the stimulus, or -1 if a mechanism reads it
  const std::int32_t* probe;  // (probes): recorded nodes
  double dt_ms, v_init_mv;
  // Null, or (samples): the first probe is pulled towards these wherever they are not NaN, by a
  // conductance that would charge the whole cell with the time constant.
  const double* target_mv;
  double nudge_tau_ms, capacitance_nf;
  std::int64_t contacts;
  const double* weights;  // (contacts, nodes): mV outside for each nA through a node's membrane
  float* traces_mv;       // (rows, probes + contacts, samples)
};

struct Sizes {
  std::int32_t lanes, kinds, inputs, parameters;
};

class Kernel {
 public:
  virtual ~Kernel() = default;
  virtual Sizes sizes() const = 0;
  virtual void run(const Run& run) = 0;
};

}  // namespace factory::cable
