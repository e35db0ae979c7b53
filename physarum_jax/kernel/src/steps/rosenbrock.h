// The stages of one Rosenbrock step in u = ln x. integrate/rosenbrock.py is its specification.
#pragma once

#include "steps/step.h"

namespace physarum {

template <class L, class Circuit>
class Rosenbrock : public Step<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = Step<L, Circuit>;
  using Base::damping_, Base::estimate_, Base::gain_, Base::m_, Base::method_, Base::system_;

 public:
  using Base::h, Base::next, Base::t1;
  static constexpr bool kCarried = false;

  PHYSARUM_INLINE explicit Rosenbrock(System<L, Circuit>& system)
      : Base(system, system.call.exact_method, int(system.call.exact_method.stages)) {}

  // Tries a step in every lane, to `stop` at the latest.
  PHYSARUM_INLINE void attempt(Group<L>& g, V stop) {
    const V *first_rate = this->set_out(g, this->next_stop(g, stop)), *rate = first_rate;
    const V *drift = system_.law.drift(), scale = method_.gamma * h, length = h;
    const int stages = int(method_.stages);
    this->factor(g, scale);
    for (int i = 0;; ++i) {
      bool moves = i == stages;
      for (int j = 0; j < i && i < stages; ++j) moves |= method_.a[i][j] != method_.a[i - 1][j];
      if (moves) {
        combine(g.now.u, i < stages ? method_.a[i] : method_.weights, i, next.u);
        system_.evaluate(g, next);
        if (i == stages) break;
        rate = system_.law.rate(L::min(g.clock.t + method_.nodes[i] * h, this->just_before(t1)), next);
      }
      V* __restrict k = this->stage(i);
      const T gamma = method_.gamma, weight = method_.drift[i];
      combine(nullptr, method_.c[i], i, k);
      PHYSARUM_EACH(e, m_) k[e] = gamma * (k[e] + length * (drift ? rate[e] + weight * length * drift[e] : rate[e]));
      solve_stage(g, scale, k);
    }
    combine(nullptr, method_.errors, stages, estimate_);
    if (system_.call.options.task == Task::kAdjoint && !system_.call.options.directed) {
      V* speed = system_.spare;
      PHYSARUM_EACH(e, m_) speed[e] = L::max(L::abs(system_.law.gain()[e]), L::abs(first_rate[e]));
      decide::turn_error<L>(m_, estimate_, g.now.slope, next.slope, speed, h, estimate_);
    }
    this->judge(g, false);
  }

  // The two curvature terms of the last attempt's dense output, m values each.
  PHYSARUM_INLINE void curvature(V* out) const {
    for (int term = 0; term < 2; ++term) combine(nullptr, method_.dense[term], int(method_.stages), out + term * m_);
  }

 private:
  // k <- (I - scale J)^-1 k, with corrections for the part of J that reads other edges.
  PHYSARUM_INLINE void solve_stage(const Group<L>& g, V scale, V* k) {
    const int corrections = system_.law.coupled() ? system_.call.options.corrections : 0;
    if (corrections) copy<L>(k, m_, estimate_);
    for (int round = 0;; ++round) {
      invert(g, k);
      if (round == corrections) return;
      const V* change = system_.law.change(k);
      PHYSARUM_EACH(e, m_) k[e] = estimate_[e] + scale * change[e];
    }
  }

  PHYSARUM_INLINE void invert(const Group<L>& g, V* __restrict k) {
    if constexpr (kCommodities<Circuit>) {
      system_.circuit.invert(k);
    } else {
      V* drops = system_.spare;
      PHYSARUM_EACH(e, system_.law.feeds_back() ? m_ : 0) k[e] *= damping_[e];
      system_.circuit.respond(g, g.now, k, true, drops);
      PHYSARUM_EACH(e, m_) k[e] -= gain_[e] * drops[e];
    }
  }

  // out = base + the sum of the first `count` stages, each times its weight.
  template <int Count = sizeof(Method<T>::weights) / sizeof(T)>
  PHYSARUM_INLINE void combine(const V* base, const T* weights, int count, V* __restrict out) const {
    if constexpr (Count > 0)
      if (count < Count) return combine<Count - 1>(base, weights, count, out);
    const V* k = this->stage(0);
    const int64_t m = m_;
    PHYSARUM_EACH(e, m_) {
      V sum = base ? base[e] : V{};
      for (int j = 0; j < Count; ++j) sum += weights[j] * k[j * m + e];
      out[e] = sum;
    }
  }
};

}  // namespace physarum
