// The differential equation of a group of instances: a circuit and a law, and what follows from a
// state of theirs. energy/system.py is its specification.
#pragma once

#include "laws/law.h"

namespace physarum {

template <class L, class Circuit>
class System {
  PHYSARUM_LANES(L);

 public:
  const Call<T>& call;
  Memory<L> memory;
  Circuit circuit;
  Law<L> law;
  const int m, rows;
  const bool floored;  // only `solve` may alter the equations
  V* const spare;      // m values, which no call here expects to find as it left them

  PHYSARUM_INLINE System(const Call<T>& call, const typename Circuit::Analysis& analysis)
      : call(call), memory(call), circuit(call, analysis, memory), law(call, memory), m(circuit.m), rows(circuit.rows),
        floored(circuit.kPlain && call.options.floored), spare(memory.take(m)), nodes_(memory.take(rows)),
        flows_(law.nonlinear() ? memory.take(m) : nullptr) {}

  PHYSARUM_INLINE Group<L> group() { return Group<L>(circuit, memory, call.parameters.size, call.breaks.size); }

  // Reads `count` members into a group, whose spare lanes repeat the last, and sets their start.
  PHYSARUM_INLINE void load(Group<L>& g, const int64_t* members, int count) {
    L::sync();
    PHYSARUM_EACH(k, g.size) g.A[k] = V{};
    L::sync();
    V admissible{}, checksum{};
    for (int lane = 0; lane < L::kWidth; ++lane) {
      const int64_t member = members[lane < count ? lane : count - 1];
      g.member[lane] = lane < count ? member : -1;
      if constexpr (!kCommodities<Circuit>) {
        read(g.b, lane, call.b, member);
        circuit.load(g, lane, call.A[member]);
        read(g.ground, lane, call.ground, member);
      }
      read(g.c, lane, call.c, member), read(spare, lane, call.x0.size ? call.x0 : call.c, member);
      read(g.table, lane, call.parameters, member), read(g.breaks, lane, call.breaks, member);
      g.given.tolerance[lane] = *call.tolerance[member], g.given.relative_floor[lane] = *call.floor[member];
      g.given.end[lane] = *call.end[member], g.given.dtmax[lane] = *call.dtmax[member];
      admissible[lane] = *call.admissible[member];
    }
    L::sync();
    PHYSARUM_EACH(k, g.ground - g.A) checksum += g.A[k] * 0;
    Mask finite = L::total(checksum) == 0, feasible = admissible > 0;
    if constexpr (kCommodities<Circuit>) {
      const int found = circuit.load(g, members[0]);
      finite = {found != Status::kInvalid}, feasible &= {found == Status::kRunning};
    } else {
      feasible &= circuit.prepare(g);
    }
    g.clock = Clock<L>{};
    g.clock.status = decide::admission<L>(m, g.c, spare, finite, feasible);
    PHYSARUM_EACH(e, m) g.inverse_c[e] = 1 / g.c[e];

    evaluate(g, g.now);  // at x = 1, where the slopes are the flows
    V supply{};
    PHYSARUM_EACH(i, rows) supply += L::abs(g.b[i]);
    Given<L>& given = g.given;
    given.idle = L::total(supply) == 0, given.scale = decide::scale_of<L>(m, g.now.slope, given.idle);
    if (floored)
      decide::first_floor<L>(m, g.c, g.now.slope, given.scale.unit, given.relative_floor, given.idle,
                             call.options.directed, g.floor);
    decide::first_state<L>(m, spare, g.now.slope, given.scale, call.x0.size, call.carried, g.now.u);
  }

  PHYSARUM_ONE_COPY void evaluate(const Group<L>& g, const State<L>& at) {
    call.interrupts.check();
    circuit.evaluate(g, at);
  }

  // Evaluates a state that may lie far from the last. Returns the lanes that can be trusted.
  PHYSARUM_INLINE Mask evaluate_afresh(const Group<L>& g, const State<L>& at) {
    evaluate(g, at);
    const Mask strained = floored ? Mask{} : circuit.strained(g);
    if (circuit.kPlain || !L::any(strained)) return ~strained;
    circuit.rebase(g, at.u, strained);
    evaluate(g, at);
    return truth<L>(true);
  }

  // All of the certificate but the residual, which is dearer and seldom needed.
  PHYSARUM_ONE_COPY decide::Bounds<L> bounds(const Group<L>& g, const State<L>& at) {
    const V energy =
        circuit.kPlain ? dot<L>(g.b, at.potential, rows) : decide::energy_of<L>(m, g.c, at.grown, at.slope);
    if (!law.nonlinear())
      return decide::bounds_at<L>(m, g.c, at.grown, g.floor, g.given.idle, at.slope, energy, call.options.directed);
    const auto own = law.measure(g, at);
    PHYSARUM_EACH(e, m) flows_[e] = at.grown[e] * at.slope[e];
    return decide::nonlinear_bounds<L>(m, g.c, at.grown, flows_, at.slope, energy, own.resting, own.exponent,
                                       own.convex);
  }

  // Those of the lanes in which the whole certificate holds at their next gap.
  PHYSARUM_INLINE Mask meets(const Group<L>& g, const State<L>& at, V error, Mask lanes) {
    lanes &= decide::meets<L>(error, V{}, g.clock.milestone);
    return L::any(lanes) ? lanes & decide::meets<L>(error, residual(g, at), g.clock.milestone) : lanes;
  }

  // L and dL/dt. `at` must be the state that was solved last, so that its factor gives the tangent.
  PHYSARUM_INLINE typename Law<L>::Level lyapunov(const Group<L>& g, V t, const State<L>& at) {
    const V* growth = law.rate(t, at);
    circuit.respond(g, at, growth, false, spare);
    PHYSARUM_EACH(e, m) spare[e] *= g.inverse_c[e];
    return law.level(g, at, growth, spare);
  }

  static PHYSARUM_INLINE void read(V* out, int lane, const Operand<T>& operand, int64_t member) {
    const T* values = operand[member];
    PHYSARUM_EACH(k, operand.size) out[k][lane] = values[k];
  }

 private:
  // |A q - b| / |b|
  PHYSARUM_INLINE V residual(const Group<L>& g, const State<L>& at) {
    if constexpr (kCommodities<Circuit>) {
      return circuit.residual(g, at);
    } else {
      decide::capacity<L>(m, at.grown, g.floor, g.given.idle, spare);
      PHYSARUM_EACH(e, m) spare[e] *= at.slope[e];
      circuit.multiply(g, spare, nodes_);
      PHYSARUM_EACH(i, rows) nodes_[i] -= g.b[i];
      const V unmet = dot<L>(nodes_, nodes_, rows), supplied = dot<L>(g.b, g.b, rows);
      return unmet == 0 ? unmet : L::sqrt(unmet / supplied);
    }
  }

  V *const nodes_, *const flows_;
};

}  // namespace physarum
