// The goal of `simulate`: ln x at each save time, and then L and dL/dt there.
// integrate/path.py is its specification.
#pragma once

#include "runs/goal.h"

namespace physarum {

template <class L, class Circuit>
struct Path : Run<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = Run<L, Circuit>;
  using Base::call, Base::m, Base::step, Base::system;

  PHYSARUM_INLINE explicit Path(System<L, Circuit>& system) : Base(system), curvature_(system.memory.take(2 * m)) {}

  PHYSARUM_INLINE void start(Group<L>& g) {
    this->set_out(g);
    for (Mask due; L::any(due = g.running() & (g.clock.milestone <= 0));) save(g, g.now.u, due);
  }

  PHYSARUM_INLINE void advance(Group<L>& g) {
    step.attempt(g, g.given.end);
    Mask due = step.accepted & (g.clock.milestone <= step.t1);
    if (L::any(due)) step.curvature(curvature_);
    for (; L::any(due); due &= g.clock.milestone <= step.t1) {
      const V share = (g.clock.milestone - g.clock.t) / step.h;
      decide::interpolated<L>(m, share, g.now.u, step.next.u, curvature_, curvature_ + m, system.spare);
      save(g, system.spare, due);
    }
    step.commit(g);
  }

  // A save that the member did not reach is NaN.
  PHYSARUM_INLINE void finish(const Group<L>& g, int lane) const {
    for (int64_t k = int64_t(g.clock.passed[lane]); k < call.save_times.size; ++k)
      PHYSARUM_EACH(e, m) call.log_x[g.member[lane]][k * m + e] = L::not_a_number();
    this->report(g, lane);
  }

 private:
  PHYSARUM_INLINE void save(Group<L>& g, const V* u, Mask due) {
    for (int lane = 0; lane < L::kWidth; ++lane) {
      if (!due[lane]) continue;
      T* row = call.log_x[g.member[lane]] + int64_t(g.clock.passed[lane]) * m;
      PHYSARUM_EACH(e, m) row[e] = u[e][lane];
    }
    this->pass(g, due), this->conclude(g);
  }

  V* const curvature_;
};

// L and dL/dt along the paths of the first `count` lanes. Returns those that the circuit resolved.
template <class L, class Circuit>
PHYSARUM_INLINE Truth<L> observe(System<L, Circuit>& system, Group<L>& g, int count,
                                 const Operand<typename L::T>& path) {
  PHYSARUM_LANES(L);
  const auto& call = system.call;
  Mask resolved = truth<L>(true);
  system.law.prepare(g, V{}, V{});
  for (int64_t save = 0; save < call.save_times.size; ++save) {
    V t{}, checksum{};
    for (int lane = 0; lane < count; ++lane) {
      const T* u = path[g.member[lane]] + save * system.m;
      PHYSARUM_EACH(e, system.m) g.now.u[e][lane] = u[e];
      t[lane] = call.save_times[g.member[lane]][save];
    }
    PHYSARUM_EACH(e, 1) checksum = g.now.u[e];
    resolved &= system.evaluate_afresh(g, g.now) | ~L::finite(L::total(checksum));
    const auto level = system.lyapunov(g, t, g.now);
    for (int lane = 0; lane < count && L::rank() == 0; ++lane)
      call.level[g.member[lane]][save] = level.value[lane], call.level_rate[g.member[lane]][save] = level.rate[lane];
  }
  return resolved;
}

}  // namespace physarum
