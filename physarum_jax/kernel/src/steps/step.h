// What every kind of step shares: its start, its end, the verdict on it, and moving on.
// It applies the decisions in the order of integrate/stepping.py.
#pragma once

#include "steps/system.h"

namespace physarum {

template <class L, class Circuit>
class Step {
  PHYSARUM_LANES(L);

 public:
  const State<L> next;  // the state that the last attempt reached
  V h, t1;
  Mask accepted;

  PHYSARUM_INLINE Step(System<L, Circuit>& system, const Method<T>& method, int stages)
      : next(State<L>::in(system.memory, system.m, system.rows)), system_(system), method_(method), m_(system.m),
        averaged_(system.call.options.goal == Goal::kCertify), k_(system.memory.take(int64_t(stages) * m_)),
        gain_(system.memory.take(m_)), estimate_(system.memory.take(m_)),
        damping_(system.law.feeds_back() || kCommodities<Circuit> ? system.memory.take(m_) : nullptr) {}

  // Solves the first state of a freshly loaded group, and chooses its first step.
  PHYSARUM_INLINE void start(Group<L>& g) {
    const Mask resolved = system_.evaluate_afresh(g, g.now);
    system_.law.prepare(g, V{}, L::all(1));
    const auto first = decide::first_step<L>(m_, system_.law.rate(V{}, g.now), g.now.slope, g.given.tolerance,
                                             L::all(method_.first_step), resolved, g.clock.status);
    g.clock.control = {first.h, L::all(Verdict::kAccepted), V{}, L::all(1)}, g.clock.status = first.status;
  }

  // A step that ends at a jump of the schedule sees the old value to the last.
  V just_before(V t) const { return system_.call.breaks.size ? t * (1 - L::kEpsilon) : t; }

  // Moves the lanes whose step was accepted.
  PHYSARUM_INLINE void commit(Group<L>& g) {
    const Mask keep = accepted;
    const State<L> now = g.now, then = next;
    PHYSARUM_EACH(e, m_) {
      now.u[e] = keep ? then.u[e] : now.u[e];
      now.grown[e] = keep ? then.grown[e] : now.grown[e];
      now.slope[e] = keep ? then.slope[e] : now.slope[e];
    }
    PHYSARUM_EACH(i, system_.rows) now.potential[i] = keep ? then.potential[i] : now.potential[i];
    if (L::any(strained_ & keep)) system_.circuit.rebase(g, now.u, strained_ & keep);
    Clock<L>& clock = g.clock;
    clock.t = keep ? t1 : clock.t, clock.accepted = keep ? clock.accepted + 1 : clock.accepted;
    const V most = L::all(system_.call.options.max_steps), before = clock.status;
    clock.status = decide::at_limit<L>(before, clock.control, clock.t, g.given.end, clock.doubt, most);
    if (L::any((clock.status == T(Status::kStalled)) & (clock.status != before)))
      clock.status = decide::cause_of_stall<L>(m_, clock.status, clock.control, system_.law.rate(clock.t, now));
  }

 protected:
  V* stage(int i) const { return k_ + int64_t(i) * m_; }

  // The first time after t that a step must land on.
  PHYSARUM_INLINE V next_stop(Group<L>& g, V stop) const {
    const auto& call = system_.call;
    for (int k = 0; k < call.breaks.size; ++k) stop = g.breaks[k] > g.clock.t ? L::min(g.breaks[k], stop) : stop;
    for (int lane = 0; call.stops.size && lane < L::kWidth; ++lane) {
      if (g.member[lane] < 0) continue;
      const T* stops = call.stops[g.member[lane]];
      int k = int(g.clock.stops_passed[lane]);
      while (k < call.stops.size && stops[k] <= g.clock.t[lane]) ++k;
      if (k < call.stops.size && stops[k] < stop[lane]) stop[lane] = stops[k];
      g.clock.stops_passed[lane] = k;
    }
    return stop;
  }

  PHYSARUM_INLINE void aim(const Group<L>& g, V stop) {
    t1 = decide::step_end<L>(g.clock.t, g.clock.control.h, stop, g.given.dtmax), h = t1 - g.clock.t;
  }

  // Aims the step, and returns the rate at its start, where the law is then linearized.
  PHYSARUM_INLINE const V* set_out(Group<L>& g, V stop) {
    auto& law = system_.law;
    // Only a step that forms the matrix of its commodities can take a negative diagonal.
    const bool limited = law.feeds_back() && (!kCommodities<Circuit> || system_.call.options.iterative);
    aim(g, stop);
    law.prepare(g, g.clock.t, h);
    const V* rate = law.linearize(g.clock.t, g.now);
    if (!limited) return rate;
    V& length = g.clock.control.h;
    length = decide::within_feedback<L>(m_, length, law.feedback(), L::all(method_.gamma));
    aim(g, stop);
    return rate;
  }

  // Gets ready to invert I - scale J. A rate that reads its own edge's x adds only a diagonal to J.
  PHYSARUM_INLINE void factor(const Group<L>& g, V scale) {
    const V *gain = system_.law.gain(), *feedback = system_.law.feedback();
    V* __restrict own = gain_;
    if constexpr (kCommodities<Circuit>) {
      PHYSARUM_EACH(e, m_) own[e] = scale * gain[e], damping_[e] = feedback ? 1 - scale * feedback[e] : L::all(1);
      system_.circuit.factor_implicit(g, g.now, own, damping_);
    } else {
      const bool directed = system_.call.options.directed, carried = system_.call.carried;
      PHYSARUM_EACH(e, m_) own[e] = gain[e] * decide::sense<L>(g.now.slope[e], directed, carried);
      PHYSARUM_EACH(e, system_.law.feeds_back() ? m_ : 0) {
        const V rest = 1 - scale * feedback[e];
        own[e] *= damping_[e] = rest > 0 ? 1 / rest : L::all(L::not_a_number());
      }
      system_.circuit.factor_shifted(g, g.now, own, scale);
      PHYSARUM_EACH(e, m_) own[e] *= scale * g.inverse_c[e];
    }
  }

  // The verdict on the step to `next`, whose error estimate is in estimate_.
  PHYSARUM_INLINE void judge(Group<L>& g, bool carried) {
    auto& control = g.clock.control;
    const bool timed = system_.call.options.goal == Goal::kCross;
    const V tolerance = decide::step_tolerance<L>(g.given.tolerance, control, averaged_, timed);
    const auto error =
        decide::step_error<L>(m_, estimate_, g.now.u, g.now.grown, next.u, next.grown, next.slope, g.floor,
                              g.given.scale, tolerance, truth<L>(averaged_), system_.floored, carried);
    strained_ = system_.floored ? Mask{} : system_.circuit.strained(g);
    const Mask resolved = system_.circuit.kPlain ? ~strained_ : truth<L>(true);
    control = decide::judged<L>(control, h, error, resolved, L::all(method_.safety), L::all(method_.order));
    accepted = (control.last == T(Verdict::kAccepted)) & (g.clock.status == T(Status::kRunning));
  }

  System<L, Circuit>& system_;
  const Method<T>& method_;
  const int m_;
  const bool averaged_;  // whether each step sees a schedule's mean over that step
  V *const k_, *const gain_, *const estimate_, *const damping_;
  Mask strained_{};
};

}  // namespace physarum
