// One backward-Euler step of the cable equation on a tree (Hines's elimination).
#pragma once

#include <vector>

#include "simd/lanes.hpp"

namespace factory::cable {

using simd::Lanes;

struct Node {
  Lanes v_mv;
  Lanes axial_us;  // conductance to the parent
  // The membrane fills these two before each step: C / dt plus the slope conductance, and the
  // inward current. The solver then uses them as its scratch space.
  Lanes load_us, drive_na;
};

// Each subtree is folded into its parent as an equivalent load and drive. Unlike the textbook
// form this never subtracts one large conductance from another, which float32 could not afford.
// With nodes ordered by depth, neighbours are independent and their divisions overlap.
inline void advance_voltage(std::vector<Node>& tree, const std::int32_t* parent) {
  Node* nodes = tree.data();
  const int count = int(tree.size());
#pragma GCC unroll 2
  for (int i = count - 1; i > 0; --i) {
    Node &node = nodes[i], &up = nodes[parent[i]];
    const Lanes load = node.load_us, drive = node.drive_na;
    const Lanes resistance = 1.f / (load + node.axial_us);
    const Lanes coupling = node.axial_us * resistance;
    up.load_us += coupling * load;
    up.drive_na += coupling * (drive - load * (up.v_mv - node.v_mv));
    node.load_us = coupling;
    node.drive_na = drive * resistance;
  }
  nodes[0].v_mv += nodes[0].drive_na / nodes[0].load_us;
#pragma GCC unroll 4
  for (int i = 1; i < count; ++i) {
    Node& node = nodes[i];
    const Lanes coupling = node.load_us, own_change_mv = node.drive_na;
    node.v_mv += own_change_mv + coupling * (nodes[parent[i]].v_mv - node.v_mv);
  }
}

// What `advance_voltage` has just added to a node's voltage, before the sum was rounded.
inline Lanes voltage_change(const std::vector<Node>& tree, const std::int32_t* parent, int i,
                            Lanes before_mv) {
  const Node& node = tree[i];
  if (i == 0) return node.drive_na / node.load_us;
  return node.drive_na + node.load_us * (tree[parent[i]].v_mv - before_mv);
}

}  // namespace factory::cable
