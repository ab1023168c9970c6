// What the extension module and a compiled cable kernel agree on.
#pragma once

#include <cstdint>

namespace factory::cable {

// One command to the electrode, in nA or under voltage clamp in mV, and the times at which the
// response is kept.
struct Injection {
  const double* command;  // (steps): held over the step that starts at each
  // Null, or (steps): the first probe is pulled towards these wherever they are not NaN.
  const double* target_mv;
  std::int64_t steps;
  double holding;           // the command while the cell settles, before time 0
  double steps_per_sample;  // sample n is at this many steps times n, interpolated
  std::int64_t samples;
};

// One parameter set under one injection. Consecutive trials fill the lanes.
struct Trial {
  std::int64_t row;
  const Injection* injection;
  float* traces;  // (channels, samples): any clamp current in nA, then probes and contacts in mV
};

// Where a connection leads: to one of a member's receivers. It may carry a node's spikes there.
struct Ends {
  std::int32_t member, receiver, watched;  // -1 for no node
};
struct Trigger {
  double threshold_mv, delay_ms;
};
// A row of a NumPy array, and so all in doubles. A flag marks a receiver's event to itself.
struct Arrival {
  double time_ms, connection, flag;
};

struct Wiring {
  std::int64_t connections = 0, width = 0;
  const Ends* ends;
  const Trigger* triggers;
  const double* weights;              // (rows or 1, connections, width)
  const Arrival* arrivals;            // each row's, in the order of time
  const std::int64_t* first_arrival;  // (rows or 1, and one more)
  bool weights_per_row, arrivals_per_row;
};

// Trials on one cell. Node 0 is the root, and every other node comes after its parent. The members
// are the nodes' membranes, and then point processes that add to them.
struct Run {
  std::int64_t trials, nodes, members, probes;
  const Trial* trial;
  const std::int32_t* parent;  // (nodes)
  const std::int32_t* node;    // (members)
  const std::int32_t* kind;    // (members): which membrane each has
  const double* inputs;        // (members, Sizes::inputs): values that differ among them
  const double* parameters;    // (rows, Sizes::parameters)
  const double* axial_us;      // (rows or 1, nodes): conductance to the parent
  bool axial_per_row;
  std::int32_t electrode;     // the node that takes the current, or -1 if a mechanism reads it
  const std::int32_t* probe;  // (probes): recorded nodes
  double dt_ms, v_init_mv;
  // Null, or (rows, nodes): the first voltages. `inputs` is then (rows, members, Sizes::inputs).
  const double* start_mv;
  std::int64_t settling_steps;
  // Null, or (rows): the electrode is a voltage clamp with this series resistance.
  const double* series_mohm;
  // Null, or (rows, 2): the first channel is seen through a pipette with this bridge error (MΩ),
  // whose reading closes this fraction of its lag in each step.
  const double* pipette;
  // A nudge is a conductance that would charge the whole cell with this time constant.
  double nudge_tau_ms, capacitance_nf;
  std::int64_t contacts;
  const double* weights;  // (contacts, nodes): mV outside for each nA through a node's membrane
  const std::uint64_t* seeds;  // (rows)
  double clock_ms;             // what mechanisms and events take for the time at the start
  Wiring wiring;
};

struct Sizes {
  std::int32_t lanes, kinds, inputs, parameters;
  std::int32_t weights;  // the most that a NET_RECEIVE block takes
};

class Kernel {
 public:
  virtual ~Kernel() = default;
  virtual Sizes sizes() const = 0;
  virtual void run(const Run& run) = 0;
};

}  // namespace factory::cable
