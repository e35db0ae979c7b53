// A group of instances, one per lane, and their states.
#pragma once

#include "call/call.h"
#include "lanes/lanes.h"

namespace physarum {

constexpr int kSettle = 2;  // as in integrate/carried.py

// The energy system, solved at u = ln x.
template <class L>
struct State {
  typename L::V *u, *grown, *slope, *potential;
};

// Room for one more state beside a group's own.
template <class L>
struct SpareState : State<L> {
  std::vector<typename L::V> buffer;
  SpareState(int m, int rows) : buffer(3 * int64_t(m) + rows) {
    this->u = buffer.data(), this->grown = this->u + m, this->slope = this->grown + m;
    this->potential = this->slope + m;
  }
};

// Everything that belongs to an instance lies in one buffer, so that one loop moves a lane.
template <class L>
struct Group {
  PHYSARUM_LANES(L);
  struct Scalars {
    V tolerance, end, dtmax, unit, log_unit, relative_floor, floor_counts;
    V t, h, steps, accepted, status, mark, max_rate, rejected, distance, quickest;
    V unsettled;  // at kSettle, the next carried step stands still
  };

  std::vector<V> buffer;
  V *A, *b, *ground, *c, *inverse_c, *floor, *table, *breaks;  // A is laid out by the energy solver
  State<L> now;
  Scalars* is;
  int64_t member[L::kWidth];

  template <class Circuit>
  Group(const Circuit& energy, int64_t table_size, int64_t break_count)
      : buffer(energy.matrix_size() + 3 * energy.rows + 6 * int64_t(energy.m) + table_size + break_count +
               sizeof(Scalars) / sizeof(V)) {
    V* next = A = buffer.data();
    next += energy.matrix_size();
    for (V** part : {&b, &ground, &now.potential}) *part = next, next += energy.rows;
    for (V** part : {&c, &inverse_c, &floor, &now.u, &now.grown, &now.slope})
      *part = next, next += energy.m;
    table = next;
    breaks = table + table_size;
    is = reinterpret_cast<Scalars*>(breaks + break_count);
    std::fill_n(member, L::kWidth, -1);
  }

  void take(int lane, const Group& from, int from_lane) {
    T* __restrict to = reinterpret_cast<T*>(buffer.data()) + lane;
    const T* source = reinterpret_cast<const T*>(from.buffer.data()) + from_lane;
    for (size_t k = 0, size = buffer.size() * L::kWidth; k < size; k += L::kWidth) to[k] = source[k];
    member[lane] = from.member[from_lane];
  }
};

}  // namespace physarum
