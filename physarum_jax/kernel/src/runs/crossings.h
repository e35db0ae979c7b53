// The goal of `convergence_time`: find when each gap is first met, and the largest dL/dt on the way.
// integrate/monitor.py and loop.py are its specification.
#pragma once

#include "runs/goal.h"

namespace physarum {

template <class L, class Circuit>
struct Crossings : Run<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = Run<L, Circuit>;
  using Base::call, Base::m, Base::milestones, Base::step, Base::system;

  PHYSARUM_INLINE explicit Crossings(System<L, Circuit>& system)
      : Base(system), within_(State<L>::in(system.memory, m, system.rows)), curvature_(system.memory.take(2 * m)) {}

  PHYSARUM_INLINE void start(Group<L>& g) {
    this->set_out(g);
    g.clock.max_rate = L::all(-L::infinity());
    check(g, g.now, V{}, g.running(), false);
  }

  PHYSARUM_INLINE void advance(Group<L>& g) {
    step.attempt(g, g.given.end);
    check(g, step.next, step.t1, step.accepted, true);
    step.commit(g);
  }

  PHYSARUM_INLINE void finish(Group<L>& g, int lane) {
    if (int k = int(g.clock.passed[lane]); k < milestones.size)
      for (const auto last = system.bounds(g, g.now); k < milestones.size; ++k)
        record(g.member[lane], k, L::infinity(), last, lane, g.clock.accepted[lane]);
    this->report(g, lane);
  }

 private:
  PHYSARUM_INLINE void check(Group<L>& g, const State<L>& at, V t, Mask lanes, bool stepped) {
    Clock<L>& clock = g.clock;
    const V rate = system.lyapunov(g, t, at).rate, before = clock.control.distance;
    clock.max_rate = lanes ? L::max(rate, clock.max_rate) : clock.max_rate;
    const auto bounds = system.bounds(g, at);
    if (stepped)
      clock.control = decide::just_past_gap<L>(clock.control, bounds.error, gap_below(g, bounds.error), step.h, t);
    else clock.control.distance = bounds.error;
    for (Mask met; L::any(met = system.meets(g, at, bounds.error, lanes)); this->pass(g, met)) {
      auto there = bounds;
      const V time = stepped ? clock.t + step.h * locate(g, before, there) : V{};
      for (int lane = 0; lane < L::kWidth; ++lane)
        if (met[lane])
          record(g.member[lane], int(clock.passed[lane]), time[lane], there, lane, clock.accepted[lane] + stepped);
    }
    this->conclude(g, lanes & bounds.unreachable);
  }

  PHYSARUM_INLINE V gap_below(const Group<L>& g, V error) const {
    V gap{};
    for (int lane = 0; lane < L::kWidth; ++lane) {
      if (g.member[lane] < 0) continue;
      const T* gaps = milestones[g.member[lane]];
      for (int k = milestones.size - 1; k >= 0; --k) gap[lane] = gaps[k] < error[lane] ? gaps[k] : gap[lane];
    }
    return gap;
  }

  // The share of the step at which the next gap was crossed. Leaves the bounds at that time in `there`.
  PHYSARUM_INLINE V locate(const Group<L>& g, V before, decide::Bounds<L>& there) {
    auto bracket = decide::whole_step<L>(before, there.error, g.clock.milestone);
    V share{};
    step.curvature(curvature_);
    for (int iteration = 0; iteration < kCrossingIterations; ++iteration) {
      share = decide::next_guess<L>(bracket);
      decide::interpolated<L>(m, share, g.now.u, step.next.u, curvature_, curvature_ + m, within_.u);
      system.evaluate(g, within_);
      there = system.bounds(g, within_);
      bracket = decide::narrowed<L>(bracket, share, there.error, g.clock.milestone);
    }
    return share;
  }

  PHYSARUM_INLINE void record(int64_t member, int k, T time, const decide::Bounds<L>& there, int lane, T steps) const {
    if (L::rank() > 0) return;
    call.time[member][k] = time, call.objective[member][k] = there.objective[lane];
    call.lower_bound[member][k] = there.lower_bound[lane], call.steps[member][k] = steps;
  }

  const State<L> within_;
  V* const curvature_;
};

}  // namespace physarum
