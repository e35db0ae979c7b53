// The interface of a circuit, and the group of instances that it works on.
//
// A circuit solves the energy system M p = b, with M = A diag(x/c) A^T. It has `m` edges and `rows`
// potentials, and kPlain says whether it factors M as it stands. Each offers:
//   matrix_size     how many values of a group it keeps A in
//   load, prepare   read one lane's A; then get the whole group ready, and say whose b is consistent
//   evaluate        x, the slopes and the potentials at some ln x
//   strained        the lanes that the last evaluation found ill conditioned
//   rebase          new coordinates for those, where it has any
//   factor_shifted  M with each conductance multiplied by 1 + scale * gain * slope
//   respond         A^T M^-1 A (x slope v), with that matrix or with the last one evaluated
//   pull_back       z = M^-1 A v and the flows diag(x/c) A^T z, with the shifted matrix
//   multiply        A v, in its own rows
//   place, restore  where a row of the caller's went; one lane's potentials in the caller's rows
// Commodities wraps any of the others, and inverts the matrix of a step itself.
#pragma once

#ifndef PHYSARUM_ON_WARPS  // device/call.h has a GPU's forms of these
#include "call/call.h"
#include "lanes/lanes.h"
#endif
#include "generated/decisions.h"

namespace physarum {

template <class Circuit>
constexpr bool kCommodities = false;

// The energy system, solved at u = ln x.
template <class L>
struct State {
  Real<L>*u, *grown, *slope, *potential;  // grown is e^u, without any floor

  static State in(Real<L>* room, int m) { return {room, room + m, room + 2 * m, room + 3 * m}; }
  static State in(Memory<L>& memory, int m, int rows) { return in(memory.take(3 * m + rows), m); }
};

// The numbers of an instance that stay as they were loaded.
template <class L>
struct Given {
  Real<L> tolerance, end, dtmax, relative_floor;
  decide::Scale<L> scale;
  alignas(Real<L>) Truth<L> idle;
};

// Those that change as it runs.
template <class L>
struct Clock {
  decide::StepControl<L> control;
  Real<L> t, status, accepted, doubt, max_rate, quickest;
  Real<L> passed, milestone;  // how many gaps or save times are behind it, and the next, or NaN
  Real<L> stops_passed, next_refit;
};

// One instance in each lane. All its arrays lie side by side, so that one loop moves a lane.
template <class L>
struct Group {
  PHYSARUM_LANES(L);
  const int64_t size;
  V *A, *b, *ground, *c, *inverse_c, *floor, *table, *breaks;  // the circuit lays out A
  State<L> now;
  Given<L> given{};
  Clock<L> clock{};
  int64_t member[L::kWidth];  // -1 in an empty lane

  template <class Circuit>
  PHYSARUM_INLINE Group(const Circuit& circuit, Memory<L>& memory, int table_size, int break_count)
      : size(circuit.matrix_size() + 3 * circuit.rows + 6 * int64_t(circuit.m) + table_size + break_count) {
    A = memory.take(size), b = A + circuit.matrix_size(), ground = b + circuit.rows;
    c = ground + circuit.rows, inverse_c = c + circuit.m, floor = inverse_c + circuit.m;
    now = State<L>::in(floor + circuit.m, circuit.m);
    table = now.potential + circuit.rows, breaks = table + table_size;
    for (int lane = 0; lane < L::kWidth; ++lane) member[lane] = -1;
  }

  PHYSARUM_INLINE Mask running() const {
    Mask lanes = clock.status == T(Status::kRunning);
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (member[lane] < 0) lanes[lane] = 0;
    return lanes;
  }
};

}  // namespace physarum
