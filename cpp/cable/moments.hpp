// What a membrane's generated code may ask for, under the name `now`.
#pragma once

#include "cable/draws.hpp"
#include "cable/tree.hpp"

namespace factory::cable {

// A time step, in all lanes.
struct Step {
  float t_ms;
  Lanes stimulus;
  const Node* nodes;
  Draws* draws;

  FACTORY_INLINE Lanes voltage_at(Lanes node) const { return nodes[int(node[0])].v_mv; }
  FACTORY_INLINE Lanes uniform() const { return draws->uniform(); }
  FACTORY_INLINE Lanes normal() const { return draws->normal(); }
  FACTORY_INLINE Lanes exponential() const { return draws->exponential(); }
  FACTORY_INLINE Lanes binomial(Lanes p, Lanes trials) const { return draws->binomial(p, trials); }
};

// The start or an event, in one lane. Its draws are the lane's own, as the others draw no number.
struct Moment {
  int lane;
  const Node* nodes;
  Draws* draws;

  double voltage_at(double node) const { return nodes[int(node)].v_mv[lane]; }
  double uniform() const { return draws->uniform()[lane]; }
  double normal() const { return draws->normal()[lane]; }
  double exponential() const { return draws->exponential()[lane]; }
  double binomial(double p, double trials) const {
    return draws->binomial(simd::splat(p), simd::splat(trials))[lane];
  }
};

// An event that reaches a NET_RECEIVE block.
struct Delivery : Moment {
  struct ToSelf {
    bool moves;      // the last event with a flag of 1, instead of being a new one
    double time_ms;  // a delay for a new event
    double flag;
  };

  double t_ms, flag;
  double* weights;  // of its connection
  std::vector<ToSelf>* sent;

  void net_send(double delay_ms, double own_flag) { sent->push_back({false, delay_ms, own_flag}); }
  void net_move(double time_ms) { sent->push_back({true, time_ms, 1}); }
};

}  // namespace factory::cable
