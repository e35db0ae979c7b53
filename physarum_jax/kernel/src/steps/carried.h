// The two stages of a step that carries the potentials along, and so needs one factorization.
// integrate/carried.py is its specification.
#pragma once

#include "steps/step.h"

namespace physarum {

template <class L, class Circuit>
class Carried : public Step<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = Step<L, Circuit>;
  using Base::damping_, Base::estimate_, Base::gain_, Base::m_, Base::method_, Base::system_;

 public:
  using Base::h, Base::next, Base::t1;
  static constexpr bool kCarried = true;
  Mask settled;  // the lanes whose last attempt stood still, and so solved for the potentials exactly

  PHYSARUM_INLINE explicit Carried(System<L, Circuit>& system)
      : Base(system, system.call.carried_method, 2), change_(system.memory.take(system.rows)) {}

  PHYSARUM_INLINE void attempt(Group<L>& g, V stop) {
    system_.call.interrupts.check();
    Clock<L>& clock = g.clock;
    const State<L> now = g.now, then = next;
    stop = this->next_stop(g, stop);
    const V* rate = this->set_out(g, stop);
    clock.control.h = decide::within_room<L>(m_, clock.control.h, rate, now.u, g.given.scale);
    this->aim(g, stop);
    settled = clock.doubt >= T(kSettle);
    t1 = settled ? clock.t : t1, h = t1 - clock.t;
    if (L::any(settled)) {  // the slopes come from the potentials again, so no rounding is carried on
      system_.circuit.drops(g, now.potential, then.slope);
      PHYSARUM_EACH(e, m_) now.slope[e] = settled ? then.slope[e] * g.inverse_c[e] : now.slope[e];
    }
    this->factor(g, method_.gamma * h);

    V* __restrict first = this->stage(0), * __restrict second = this->stage(1), * __restrict drops = system_.spare;
    const V *gain = gain_, *inverse_c = g.inverse_c;
    const T reach = method_.a[1][0], early = method_.weights[0], late = method_.weights[1];
    solve_stage<0>(g, now, rate);
    PHYSARUM_EACH(i, system_.rows) then.potential[i] = now.potential[i] + early * change_[i];
    system_.circuit.drops(g, change_, drops);
    PHYSARUM_EACH(e, m_) {
      first[e] += gain[e] * drops[e];
      then.u[e] = now.u[e] + reach * first[e];
      then.slope[e] = now.slope[e] + reach * drops[e] * inverse_c[e];
    }
    L::exp(then.u, then.grown, m_);

    solve_stage<1>(g, then, system_.law.rate(this->just_before(t1), then));
    PHYSARUM_EACH(i, system_.rows) then.potential[i] += late * change_[i];
    system_.circuit.drops(g, change_, drops);
    const T errors[] = {method_.errors[0], method_.errors[1]};
    V* __restrict estimate = estimate_;
    PHYSARUM_EACH(e, m_) {
      const V k = second[e] + gain[e] * drops[e];
      const V so_far = now.slope[e] + early / reach * (then.slope[e] - now.slope[e]);
      then.slope[e] = so_far + late * drops[e] * inverse_c[e];
      then.u[e] = now.u[e] + early * first[e] + late * k;
      const V part = errors[0] * first[e];
      estimate[e] = part + errors[1] * k;
    }
    L::exp(then.u, then.grown, m_);
    this->judge(g, true);
  }

 private:
  // Leaves in change_ that of the potentials, and in the stage all of its own but what that adds.
  template <int Index>
  PHYSARUM_INLINE void solve_stage(const Group<L>& g, const State<L> at, const V* rate) {
    V* __restrict k = this->stage(Index), * __restrict flows = estimate_;
    const V *first = this->stage(0), *damping = damping_, *floor = g.floor, scale = method_.gamma * h;
    const State<L> now = g.now;
    const T memory = method_.gamma * method_.c[1][0];
    const bool damped = system_.law.feeds_back();
    PHYSARUM_EACH(e, m_) {
      V v = scale * rate[e];
      if (Index > 0) v += memory * first[e];
      k[e] = v = damped ? v * damping[e] : v;
      // One product at a time, so that a lone instance fuses the same one as a lane does.
      const V flow = (at.grown[e] + floor[e]) * at.slope[e];
      flows[e] = flow + now.grown[e] * now.slope[e] * v;
    }
    system_.circuit.correct(g, flows, settled, change_);
  }

  V* const change_;
};

}  // namespace physarum
