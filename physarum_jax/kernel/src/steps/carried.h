// The step of `solve` that carries the potentials along, as integrate/carried.py takes it.
#pragma once

#include "circuits/plain.h"
#include "steps/rosenbrock.h"

namespace physarum {

template <class Circuit>
constexpr bool kCarries = false;
template <class L, class Matrix>
constexpr bool kCarries<Plain<L, Matrix>> = true;

template <class L, class Circuit>
class Carried : public Stepper<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = Stepper<L, Circuit>;
  using Base::damping_, Base::drops_, Base::flux_, Base::gain_, Base::m_, Base::method_, Base::system_;

 public:
  using Base::accepted, Base::h, Base::next, Base::t1;
  static constexpr bool kCarried = true;
  Mask settled;  // the lanes whose last attempt stood still, and so solved for the potentials exactly

  Carried(System<L, Circuit>& system, bool averaged)
      : Base(system, averaged, system.call.carried_tableau), change_(system.rows) {
    std::fill(damping_.begin(), damping_.end(), L::all(1));
  }

  void attempt(Group<L>& g, V stop) {
    system_.call.interrupts.check();
    auto& is = *g.is;
    auto& law = system_.law;
    const int m = m_;
    const State<L> now = g.now;
    this->aim(g, stop);
    law.prepare(g, is.t, h);
    const V* rate = law.linearize(is.t, now);
    V haste{};
    for (int e = 0; e < m; ++e) haste = L::max(rate[e] / (room(g, e) - 1), haste);
    is.h = L::min(1 / haste, is.h);
    this->aim(g, stop);
    settled = is.unsettled >= T(kSettle);
    t1 = settled ? is.t : t1, h = t1 - is.t;
    this->factor(g, method_.gamma * h);

    V *__restrict first = this->stage(0), *__restrict second = this->stage(1);
    V *__restrict drops = drops_.data(), *__restrict error = flux_.data();
    const V* gain = gain_.data();
    const T reach = method_.a[1][0], early = method_.weights[0], late = method_.weights[1];
    solve_stage<0>(g, now, rate);
    for (int i = 0; i < system_.rows; ++i) next.potential[i] = now.potential[i] + early * change_[i];
    system_.circuit.drops(g, change_.data(), drops);
    for (int e = 0; e < m; ++e) {
      first[e] += gain[e] * drops[e];
      next.u[e] = now.u[e] + reach * first[e];
      next.slope[e] = now.slope[e] + reach * drops[e] * g.inverse_c[e];
    }
    L::exp(next.u, next.grown, m);

    solve_stage<1>(g, next, law.rate(this->just_before(t1), next));
    for (int i = 0; i < system_.rows; ++i) next.potential[i] += late * change_[i];
    // The slopes come from the potentials themselves, so that no rounding error is carried on.
    system_.circuit.drops(g, next.potential, next.slope);
    system_.circuit.drops(g, change_.data(), drops);
    const T errors[] = {method_.errors[0], method_.errors[1]};
    for (int e = 0; e < m; ++e) {
      const V k = second[e] + gain[e] * drops[e];
      next.slope[e] *= g.inverse_c[e];
      next.u[e] = now.u[e] + early * first[e] + late * k;
      const V part = errors[0] * first[e];
      error[e] = part + errors[1] * k;
    }
    L::exp(next.u, next.grown, m);
    this->judge(g, [&](int e, V) { return next.u[e] - now.u[e] > room(g, e); });
    is.unsettled = accepted ? V{} : is.unsettled + 1;
  }

 private:
  // How far ln x may rise in one step.
  V room(const Group<L>& g, int e) const {
    return L::max(g.is->log_unit + log_awake_ - g.now.u[e], L::all(log_regrowth_));
  }

  // Leaves in change_ that of the potentials, and in the stage all of its own but what that adds.
  template <int Index>
  void solve_stage(const Group<L>& g, const State<L>& at, const V* rate) {
    V *__restrict k = this->stage(Index), *__restrict flows = flux_.data();
    const V *first = this->stage(0), *damping = damping_.data();
    const V scale = method_.gamma * h;
    const T memory = method_.gamma * method_.c[1][0];
    for (int e = 0, m = m_; e < m; ++e) {
      V v = scale * rate[e];
      if (Index > 0) v += memory * first[e];
      k[e] = v *= damping[e];
      // One product at a time, so that a lone instance fuses the same one as a lane does.
      const V flow = (at.grown[e] + g.floor[e]) * at.slope[e];
      flows[e] = flow + g.now.grown[e] * g.now.slope[e] * v;
    }
    system_.circuit.correct(g, flows, change_.data());
  }

  const T log_awake_ = std::log(system_.call.thresholds.awake);
  const T log_regrowth_ = std::log(system_.call.thresholds.regrowth);
  std::vector<V> change_;
};

}  // namespace physarum
