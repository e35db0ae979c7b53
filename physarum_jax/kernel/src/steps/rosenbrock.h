// One adaptive Rosenbrock step in u = ln x, as integrate/rosenbrock.py and controller.py take it.
#pragma once

#include "steps/system.h"

namespace physarum {

template <class L, class Circuit>
class Stepper {
  PHYSARUM_LANES(L);

 public:
  SpareState<L> next;  // the state that the last attempt reached
  V h, t1;
  Mask accepted;
  static constexpr bool kCarried = false;

  // With `averaged`, each step sees a schedule's mean over that step.
  Stepper(System<L, Circuit>& system, bool averaged) : Stepper(system, averaged, system.call.tableau) {}
  Stepper(System<L, Circuit>& system, bool averaged, const Tableau<T>& method)
      : next(system.m, system.rows), system_(system), method_(method), m_(system.m),
        stages_(method_.stages), averaged_(averaged), k_(int64_t(stages_) * m_), damping_(m_),
        gain_(m_), flux_(m_), drops_(m_) {}

  // Solves the first state of a freshly loaded group and chooses its first step.
  void start(Group<L>& g) {
    fail(g, system_.evaluate_afresh(g, g.now), L::all(kUnresolved));
    system_.law.prepare(g, V{}, L::all(1));
    const V* rate = system_.law.rate(V{}, g.now);
    V fastest{}, slopes{}, rates{};
    for (int e = 0; e < m_; ++e) {
      fastest = L::max(fastest, L::abs(rate[e]));
      slopes += g.now.slope[e] * 0, rates += rate[e] * 0;
    }
    auto& is = *g.is;
    is.h = method_.first_step * L::min(L::sqrt(L::sqrt(is.tolerance)) / fastest, L::all(1));
    fail(g, slopes != 0, L::all(kLinearSolve));
    fail(g, rates != 0, L::all(kInvalid));
  }

  // A step that ends at a jump of the schedule sees the old value to the last.
  V just_before(V t) const { return system_.call.breaks.size ? t * (1 - L::kEpsilon) : t; }

  // Tries a step in every lane, to `stop` at the latest.
  void attempt(Group<L>& g, V stop) {
    auto& is = *g.is;
    auto& law = system_.law;
    aim(g, stop);
    law.prepare(g, is.t, h);
    const V* rate = first_rate_ = law.linearize(is.t, g.now);
    const V *drift = law.drift(), scale = method_.gamma * h;
    factor(g, scale);

    for (int i = 0; i < stages_; ++i) {
      if (i > 0 && !std::equal(method_.a[i], method_.a[i] + i, method_.a[i - 1])) {
        combine(g.now.u, method_.a[i], i, next.u);
        system_.evaluate(g, next);
        rate = law.rate(L::min(is.t + method_.nodes[i] * h, just_before(t1)), next);
      }
      V* __restrict k = stage(i);
      combine(nullptr, method_.c[i], i, k);
      for (int e = 0; e < m_; ++e)
        k[e] = method_.gamma * (k[e] + h * (drift ? rate[e] + method_.drift[i] * h * drift[e] : rate[e]));
      // `solve` does without the corrections: the term that they bring in vanishes at an optimum.
      const int corrections = law.coupled() && !averaged_ ? system_.call.thresholds.corrections : 0;
      if (corrections) std::copy_n(k, m_, flux_.data());
      invert(g, k);
      for (int round = 0; round < corrections; ++round) {
        const V* change = law.change(k);
        for (int e = 0; e < m_; ++e) k[e] = flux_[e] + scale * change[e];
        invert(g, k);
      }
    }
    combine(g.now.u, method_.weights, stages_, next.u);
    system_.evaluate(g, next);
    combine(nullptr, method_.errors, stages_, flux_.data());
    if (system_.call.options.adjoint && !system_.call.options.directed) charge_turns(g);
    const T regrowth = system_.call.thresholds.regrowth;
    judge(g, [&](int e, V x) { return next.grown[e] > regrowth * x; });
    strained_ = system_.floored ? Mask{} : accepted & system_.circuit.strained(g);
    if (system_.circuit.kPlain) fail(g, strained_, L::all(kUnresolved)), accepted &= ~strained_;
  }

  // Moves the lanes whose step was accepted.
  void commit(Group<L>& g) {
    const Mask keep = accepted;
    for (int e = 0; e < m_; ++e) {
      g.now.u[e] = keep ? next.u[e] : g.now.u[e];
      g.now.grown[e] = keep ? next.grown[e] : g.now.grown[e];
      g.now.slope[e] = keep ? next.slope[e] : g.now.slope[e];
    }
    for (int i = 0; i < system_.rows; ++i)
      g.now.potential[i] = keep ? next.potential[i] : g.now.potential[i];
    if (L::any(strained_)) system_.circuit.rebase(g, g.now.u, strained_);
    auto& is = *g.is;
    is.t = keep ? t1 : is.t;
    is.steps += 1;
    is.accepted = keep ? is.accepted + 1 : is.accepted;
    fail(g, (is.t >= is.end) & (is.unsettled < T(kSettle)), L::all(kMaxTime));
    const Mask stuck = is.h <= 4 * L::kEpsilon * is.t + T(1e-30);
    if (L::any(stuck & (is.status == T(kRunning)))) fail(g, stuck, why_stuck(g));
    fail(g, is.steps >= T(system_.call.options.max_steps), L::all(kMaxSteps));
  }

  // The two curvature terms of the last attempt's dense output, m values each.
  void curvature(V* out) const {
    for (int term = 0; term < 2; ++term)
      combine(nullptr, method_.dense[term], stages_, out + term * m_);
  }

  template <class Number>
  static Number interpolate(Number theta, Number u0, Number u1, Number first, Number second) {
    return u0 + theta * (u1 - u0 + (1 - theta) * (first + theta * second));
  }

  // Gives a status to those of the lanes that have none yet.
  static void fail(Group<L>& g, Mask lanes, V status) {
    g.is->status = (lanes & (g.is->status == T(kRunning))) ? status : g.is->status;
  }

 protected:
  V* stage(int i) { return k_.data() + int64_t(i) * m_; }

  void aim(const Group<L>& g, V stop) {
    const auto& is = *g.is;
    for (int64_t k = 0; k < system_.call.breaks.size; ++k)
      stop = g.breaks[k] > is.t ? L::min(g.breaks[k], stop) : stop;
    const auto& stops = system_.call.stops;
    for (int lane = 0; stops.size && lane < L::kWidth; ++lane) {
      if (g.member[lane] < 0) continue;
      const T *own = stops[g.member[lane]], *ahead = std::upper_bound(own, own + stops.size, T(is.t[lane]));
      if (ahead < own + stops.size && *ahead < stop[lane]) stop[lane] = *ahead;
    }
    t1 = is.t + L::min(is.h * T(1.01), is.dtmax) >= stop ? stop : is.t + L::min(is.h, is.dtmax);
    h = t1 - is.t;
  }

  // Gets ready to invert I - scale J. A rate that reads its own edge's x adds only a diagonal to J.
  void factor(const Group<L>& g, V scale) {
    const auto& law = system_.law;
    const V *gain = law.gain(), *feedback = law.feedback();
    if constexpr (kCommodities<Circuit>) {
      for (int e = 0; e < m_; ++e)
        gain_[e] = scale * gain[e], damping_[e] = feedback ? 1 - scale * feedback[e] : L::all(1);
      system_.circuit.factor_implicit(g, g.now, gain_.data(), damping_.data());
    } else {
      for (int e = 0; e < m_; ++e) gain_[e] = gain[e] * law.sense(g.now.slope[e]);
      for (int e = 0; feedback && e < m_; ++e) {
        const V rest = 1 - scale * feedback[e];
        gain_[e] *= damping_[e] = rest > 0 ? 1 / rest : L::all(L::kNaN);
      }
      system_.circuit.factor_shifted(g, g.now, gain_.data(), scale);
      for (int e = 0; e < m_; ++e) gain_[e] *= scale * g.inverse_c[e];
    }
  }

  // k <- (I - scale J)^-1 k
  void invert(const Group<L>& g, V* __restrict k) {
    if constexpr (kCommodities<Circuit>) {
      system_.circuit.invert(k);
    } else {
      for (int e = 0, count = system_.law.feedback() ? m_ : 0; e < count; ++e) k[e] *= damping_[e];
      system_.circuit.respond(g, g.now, k, true, drops_.data());
      for (int e = 0; e < m_; ++e) k[e] -= gain_[e] * drops_[e];
    }
  }

  // An edge that feeds its own growth makes the diagonal of a longer step negative. Only a formed
  // matrix can take that.
  V longest_step() const {
    const V* feedback = system_.law.feedback();
    V most{};
    if (!kCommodities<Circuit> || system_.call.options.iterative)
      for (int e = 0; feedback && e < m_; ++e) most = L::max(feedback[e], most);
    return T(0.8) / (method_.gamma * most);
  }

  void combine(const V* base, const T* weights, int count, V* __restrict out) const {
    switch (count) {
      case 0: return combine<0>(base, weights, out);
      case 1: return combine<1>(base, weights, out);
      case 2: return combine<2>(base, weights, out);
      case 3: return combine<3>(base, weights, out);
      case 4: return combine<4>(base, weights, out);
      case 5: return combine<5>(base, weights, out);
      default: return combine<6>(base, weights, out);
    }
  }

  template <int Count>
  void combine(const V* base, const T* weights, V* __restrict out) const {
    const V* k = k_.data();
    for (int64_t e = 0, m = m_; e < m; ++e) {
      V sum = base ? base[e] : V{};
      for (int j = 0; j < Count; ++j) sum += weights[j] * k[j * m + e];
      out[e] = sum;
    }
  }

  // The error of each ln x is in flux_. `too_fast` tells whether a dead edge has come back unseen.
  template <class TooFast>
  void judge(Group<L>& g, TooFast too_fast) {
    auto& is = *g.is;
    const auto& limits = system_.call.thresholds;
    const V noise = limits.noise * is.unit, slight = limits.least_pivot * is.unit;
    const V tolerance = is.tolerance * (averaged_ ? 1 / (1 + is.steps / limits.patience)
                                                  : L::min(is.distance / limits.sharp_gap, L::all(1)));
    const bool capped = averaged_ && !system_.floored;
    V squares{}, worst{}, checksum{};
    Mask regrown{};
    for (int e = 0; e < m_; ++e) {
      const V depth = L::max(is.log_unit - L::max(g.now.u[e], next.u[e]), V{});
      const V x = g.now.grown[e] + (system_.floored ? g.floor[e] : slight);
      const V error = flux_[e] * x / (tolerance * (1 + depth) * x + noise);
      squares += error * error;
      if (capped) worst = L::max(worst, L::abs(flux_[e]) / (limits.most_error + limits.noise * depth));
      checksum += next.slope[e] * 0;
      regrown |= too_fast(e, x);
    }
    const V error = L::max(worst * worst, squares / T(m_)) + checksum;  // squared
    const Mask sound = L::finite(error) & ~regrown;
    accepted = sound & (error <= 1) & (is.status == T(kRunning));
    const V ideal = method_.safety * L::exp(L::log(error) * T(-0.5 / method_.order));
    const V most = is.rejected > 0 ? L::all(1) : L::all(6);
    const V factor = sound ? L::min(L::max(ideal, L::all(T(0.2))), most) : L::all(T(0.3));
    // A step that was cut short to land somewhere says little against the size before it.
    is.h = (accepted & (h < is.h * T(0.99))) ? L::max(is.h, h * factor) : h * factor;
    if (system_.law.feedback()) is.h = L::min(longest_step(), is.h);
    is.rejected = accepted ? V{} : L::finite(error) ? L::all(1) : L::all(2);
  }

  // Adds to the error in flux_ what a flow that turns round within the step costs a derivative.
  void charge_turns(const Group<L>& g) {
    const auto& limits = system_.call.thresholds;
    for (int e = 0; e < m_; ++e) {
      const V before = g.now.slope[e], after = next.slope[e], swing = L::abs(after - before);
      const V reach = h * L::max(L::abs(system_.law.gain()[e]), L::abs(first_rate_[e]));
      const V part = L::min(L::abs(before), L::abs(after)) / swing;
      const Mask turned = (before * after < 0) & (swing > limits.least_turn);
      flux_[e] = L::abs(flux_[e]) + (turned ? limits.turn_cost * reach * reach * part : V{});
    }
  }

  V why_stuck(const Group<L>& g) const {
    const V* rate = system_.law.rate(g.is->t, g.now);
    V plunge{};
    for (int e = 0; e < m_; ++e) plunge = L::max(plunge, -rate[e]);
    const V other = g.is->rejected > 1 ? L::all(kLinearSolve) : L::all(kStalled);
    return plunge > L::max(T(1e-4) / g.is->h, L::all(1e3)) ? L::all(kExtinct) : other;
  }

  System<L, Circuit>& system_;
  const Tableau<T> method_;
  const int m_, stages_;
  const bool averaged_;
  std::vector<V> k_, damping_, gain_, flux_, drops_;
  Mask strained_{};
  const V* first_rate_ = nullptr;
};

// Steps until the queue is empty. A lane whose member has finished takes the next one at once.
template <class L, class Circuit, class Step, class Goal>
void integrate(System<L, Circuit>& system, Step& stepper, Goal& goal, Queue& queue) {
  using T = typename L::T;
  Group<L> active = system.group(), waiting = system.group();
  int ready = 0, handed = 0;

  auto finish = [&](Group<L>& g, int lane) {
    goal.finish(g, lane);
    const auto& call = system.call;
    const auto& is = *g.is;
    const int64_t member = g.member[lane];
    call.report(member, Status(int(is.status[lane])));
    if (!call.options.adjoint) {
      *call.stop_time[member] = is.t[lane], *call.steps_tried[member] = is.steps[lane];
      *call.max_rate[member] = is.max_rate[lane], *call.exact[member] = !system.circuit.kPlain;
    }
    g.member[lane] = -1;
  };
  auto refill = [&](int lane) {
    while (active.member[lane] < 0) {
      if (handed == ready) {
        int64_t members[L::kWidth];
        handed = 0, ready = queue.take(system.call.share(L::kWidth), members[0]);
        if (ready == 0) return false;
        for (int k = 1; k < ready; ++k) members[k] = members[0] + k;
        system.load(waiting, members, ready);
        stepper.start(waiting);
        goal.start(waiting);
      }
      if (waiting.is->status[handed] == T(kRunning)) active.take(lane, waiting, handed);
      else finish(waiting, handed);
      ++handed;
    }
    return true;
  };

  for (bool more = true;;) {
    bool busy = false;
    for (int lane = 0; lane < L::kWidth; ++lane) {
      if (active.member[lane] >= 0 && active.is->status[lane] != T(kRunning)) finish(active, lane);
      if (more) more = refill(lane);
      busy |= active.member[lane] >= 0;
    }
    if (!busy) return;
    stepper.attempt(active, goal.stop(active));
    goal.watch(active);
    stepper.commit(active);
  }
}

}  // namespace physarum
