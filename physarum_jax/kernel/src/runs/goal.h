// What every goal shares. A goal says when a member stops, and what it leaves behind.
//
// A loop calls `start` on a freshly loaded group, `advance` while a lane of it runs, and `finish` for
// each lane that has ended. A goal's milestones are its gaps or its save times, which it passes in turn.
#pragma once

#include "steps/rosenbrock.h"

namespace physarum {

template <class L, class Circuit, class Stepper = Rosenbrock<L, Circuit>>
struct Run {
  PHYSARUM_LANES(L);
  System<L, Circuit>& system;
  const Call<T>& call;
  const Operand<T>& milestones;
  const int m;
  Stepper step;

  PHYSARUM_INLINE explicit Run(System<L, Circuit>& system)
      : system(system), call(system.call), milestones(call.save_times.size ? call.save_times : call.gaps), m(system.m),
        step(system) {}

  PHYSARUM_INLINE void set_out(Group<L>& g) { step.start(g), look_ahead(g, truth<L>(true)); }

  PHYSARUM_INLINE void pass(Group<L>& g, Mask lanes) const {
    g.clock.passed = lanes ? g.clock.passed + 1 : g.clock.passed;
    look_ahead(g, lanes);
  }

  PHYSARUM_INLINE void look_ahead(Group<L>& g, Mask lanes) const {
    for (int lane = 0; lane < L::kWidth; ++lane) {
      const int passed = int(g.clock.passed[lane]);
      const bool more = g.member[lane] >= 0 && passed < milestones.size;
      if (lanes[lane]) g.clock.milestone[lane] = more ? milestones[g.member[lane]][passed] : L::not_a_number();
    }
  }

  // Ends the lanes that have passed every milestone, or that cannot be met at all.
  PHYSARUM_INLINE void conclude(Group<L>& g, Mask unreachable = Mask{}) const {
    g.clock.status = decide::at_goal<L>(g.clock.status, g.clock.passed == T(milestones.size), unreachable);
  }

  PHYSARUM_INLINE void report(const Group<L>& g, int lane) const {
    const int64_t member = g.member[lane];
    if (L::rank() > 0) return;
    *call.status[member] = g.clock.status[lane], *call.stop_time[member] = g.clock.t[lane];
    *call.steps_tried[member] = g.clock.control.tried[lane], *call.max_rate[member] = g.clock.max_rate[lane];
    if (call.exact.size) *call.exact[member] = !system.circuit.kPlain;
  }
};

}  // namespace physarum
