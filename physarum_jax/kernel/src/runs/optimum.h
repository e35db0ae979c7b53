// The goal of `solve`: step until the certificate holds. integrate/loop.py is its specification.
#pragma once

#include "runs/goal.h"

namespace physarum {

template <class L, class Circuit, class Stepper>
struct Optimum : Run<L, Circuit, Stepper> {
  PHYSARUM_LANES(L);
  using Base = Run<L, Circuit, Stepper>;
  using Base::Base, Base::call, Base::m, Base::step, Base::system;

  PHYSARUM_INLINE void start(Group<L>& g) {
    this->set_out(g);
    g.clock.next_refit = decide::next_refit<L>(V{}, call.options.sparse);
    check(g, g.now, g.running(), truth<L>(true));
  }

  PHYSARUM_INLINE void advance(Group<L>& g) {
    if (system.floored) refit_floor(g);
    step.attempt(g, g.given.end);
    if constexpr (Stepper::kCarried) {
      const Mask hopeful = check(g, step.next, step.accepted, step.settled);
      g.clock.doubt = decide::doubt_after<L>(g.clock.doubt, step.accepted, hopeful);
    } else {
      check(g, step.next, step.accepted, truth<L>(true));
    }
    step.commit(g);
  }

  PHYSARUM_INLINE void finish(const Group<L>& g, int lane) {
    const int64_t member = g.member[lane];
    State<L> last = g.now;
    if (Stepper::kCarried && g.clock.status[lane] != T(Status::kSuccess)) {  // its potentials are not exact
      copy<L>(g.now.u, m, step.next.u);
      system.evaluate(g, last = step.next);
    }
    T *x = call.x[member], *slope = call.slope[member];
    decide::capacity<L>(m, g.now.grown, g.floor, g.given.idle, system.spare);
    PHYSARUM_EACH(e, m) x[e] = system.spare[e][lane];
    if constexpr (kCommodities<Circuit>) {
      system.circuit.write(g, slope, call.potential[member]);
    } else {
      PHYSARUM_EACH(e, m) slope[e] = last.slope[e][lane];
      system.circuit.restore(g, last.potential, lane, call.potential[member]);
    }
    this->report(g, lane);
  }

 private:
  PHYSARUM_INLINE void refit_floor(Group<L>& g) {
    Clock<L>& clock = g.clock;
    const Mask due = (clock.control.tried == clock.next_refit) & (clock.status == T(Status::kRunning));
    if (!L::any(due)) return;
    decide::refitted_floor<L>(m, g.c, g.now.grown, g.now.slope, g.floor, g.given.relative_floor, due,
                              call.options.directed, g.floor);
    clock.next_refit = due ? decide::next_refit<L>(clock.control.tried, call.options.sparse) : clock.next_refit;
    if (Stepper::kCarried) clock.doubt = due ? L::all(kSettle) : clock.doubt;
    else system.evaluate(g, g.now);
  }

  // Returns the lanes whose potentials, which are not settled, suggest that the certificate holds.
  PHYSARUM_INLINE Mask check(Group<L>& g, const State<L>& at, Mask lanes, Mask settled) {
    const auto bounds = system.bounds(g, at);
    const Mask met = system.meets(g, at, bounds.error, lanes & settled);
    g.clock.status = decide::at_goal<L>(g.clock.status, met, lanes & bounds.unreachable);
    return lanes & ~settled & decide::meets<L>(bounds.error, V{}, g.clock.milestone);
  }
};

}  // namespace physarum
