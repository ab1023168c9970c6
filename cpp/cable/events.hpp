// The events of each lane, delivered as NEURON's fixed step does: in the order of their times, at
// the start of the step whose middle they do not come after.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "cable/abi.hpp"
#include "cable/moments.hpp"

namespace factory::cable {

class Events {
 public:
  void start(const Run& run, int lane, std::int64_t row) {
    const Wiring& wiring = run.wiring;
    Lane& own = lanes_[lane];
    const std::int64_t size = wiring.connections * wiring.width;
    const double* weights = wiring.weights + (wiring.weights_per_row ? row * size : 0);
    own.weights.assign(weights, weights + size);
    const std::int64_t* bounds = wiring.first_arrival + (wiring.arrivals_per_row ? row : 0);
    own.next = wiring.arrivals + bounds[0], own.end = wiring.arrivals + bounds[1];
    own.pending.clear();
    // Those that a point process has sent itself may yet be moved.
    for (const Arrival* arrival = own.next; arrival < own.end; ++arrival) {
      if (arrival->flag) push(own, *arrival);
    }
    clock_ms_ = run.clock_ms, earliest_ms_ = -INFINITY;
    detectors_.clear();
    for (std::int32_t c = 0; c < wiring.connections; ++c) {
      if (wiring.ends[c].watched >= 0) detectors_.push_back({simd::Ints{}, c});
    }
  }

  // Once for each step. `receive(ends, now)` runs a NET_RECEIVE block; the lane, the time, the flag
  // and the weights in `now` are set. Returns the lanes whose events never end.
  template <class Receive>
  FACTORY_INLINE simd::Ints deliver(const Run& run, const Node* nodes, Receive receive) {
    for (Detector& detector : detectors_) watch(run.wiring, nodes, detector);
    // NEURON's clock gains half a step at a time, and its rounding decides ties.
    const double middle_ms = clock_ms_ + 0.5 * run.dt_ms;
    clock_ms_ = middle_ms + 0.5 * run.dt_ms;
    simd::Ints stuck{};
    if (earliest_ms_ > middle_ms) return stuck;
    earliest_ms_ = INFINITY;
    for (int lane = 0; lane < simd::kLanes; ++lane) {
      if (!deliver_in(run.wiring, lane, middle_ms, receive)) stuck[lane] = -1;
      earliest_ms_ = std::min(earliest_ms_, lanes_[lane].due_ms());
    }
    return stuck;
  }

 private:
  static constexpr double kAfterCrossingMs = 1e-10;  // NEURON's delay of a threshold's own
  static constexpr int kMostOwnEventsInAStep = 1'000'000;

  struct Detector {
    simd::Ints above;
    std::int32_t connection;
  };
  struct Pending {
    Arrival arrival;
    std::int64_t number;  // in the order of sending, which decides among equal times

    bool operator<(const Pending& other) const {  // so that a heap has the earliest on top
      const double ours = arrival.time_ms, theirs = other.arrival.time_ms;
      return ours != theirs ? ours > theirs : number > other.number;
    }
  };
  struct Lane {
    std::vector<double> weights;
    const Arrival *next, *end;     // known beforehand
    std::vector<Pending> pending;  // sent during the run
    std::int64_t sent = 0;

    double known_ms() const { return next < end ? next->time_ms : INFINITY; }
    double pending_ms() const { return pending.empty() ? INFINITY : pending[0].arrival.time_ms; }
    double due_ms() const { return std::min(known_ms(), pending_ms()); }
  };

  void push(Lane& lane, const Arrival& arrival) {
    if (std::isnan(arrival.time_ms)) return;  // from a lane that has diverged
    lane.pending.push_back({arrival, lane.sent++});
    std::push_heap(lane.pending.begin(), lane.pending.end());
    earliest_ms_ = std::min(earliest_ms_, arrival.time_ms);
  }

  void watch(const Wiring& wiring, const Node* nodes, Detector& detector) {
    const std::int32_t c = detector.connection;
    const simd::Ints above =
        nodes[wiring.ends[c].watched].v_mv > float(wiring.triggers[c].threshold_mv);
    const simd::Ints crossed = above & ~detector.above;
    detector.above = above;
    if (!simd::any(crossed)) return;
    const double time_ms = clock_ms_ + kAfterCrossingMs + wiring.triggers[c].delay_ms;
    for (int lane = 0; lane < simd::kLanes; ++lane) {
      if (crossed[lane]) push(lanes_[lane], {time_ms, double(c), 0});
    }
  }

  template <class Receive>
  bool deliver_in(const Wiring& wiring, int number, double until_ms, Receive receive) {
    Lane& lane = lanes_[number];
    for (int own_events = 0; lane.due_ms() <= until_ms;) {
      Arrival arrival;
      if (lane.known_ms() <= lane.pending_ms()) {
        arrival = *lane.next++;
        if (arrival.flag) continue;  // it has been among the pending since the start
      } else {
        std::pop_heap(lane.pending.begin(), lane.pending.end());
        arrival = lane.pending.back().arrival;
        lane.pending.pop_back();
        if (++own_events > kMostOwnEventsInAStep) return lane.pending.clear(), false;
      }
      const std::int64_t c = std::int64_t(arrival.connection);
      Delivery now{};
      // As a float, since a mechanism may compare it with a time that it has kept in one.
      now.t_ms = float(arrival.time_ms);
      now.lane = number, now.flag = arrival.flag, now.sent = &sent_;
      now.weights = &lane.weights[c * wiring.width];
      sent_.clear();
      receive(wiring.ends[c], now);
      for (const Delivery::ToSelf& sent : sent_) {
        if (sent.moves) {
          move(wiring, lane, wiring.ends[c], sent.time_ms + (arrival.time_ms - now.t_ms));
        } else {
          push(lane, {arrival.time_ms + sent.time_ms, arrival.connection, sent.flag});
        }
      }
    }
    return true;
  }

  // net_move: the receiver's last event with a flag of 1 gets another time.
  static void move(const Wiring& wiring, Lane& lane, const Ends& receiver, double time_ms) {
    Pending* last = nullptr;
    for (Pending& each : lane.pending) {
      const Ends& ends = wiring.ends[std::int64_t(each.arrival.connection)];
      const bool is_own = ends.member == receiver.member && ends.receiver == receiver.receiver;
      if (is_own && each.arrival.flag == 1 && (!last || each.number > last->number)) last = &each;
    }
    if (!last || std::isnan(time_ms)) return;
    last->arrival.time_ms = time_ms;
    std::make_heap(lane.pending.begin(), lane.pending.end());
  }

  std::array<Lane, simd::kLanes> lanes_;
  std::vector<Detector> detectors_;
  std::vector<Delivery::ToSelf> sent_;
  double clock_ms_ = 0, earliest_ms_ = 0;
};

}  // namespace factory::cable
