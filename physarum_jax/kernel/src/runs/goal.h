// What an integration is for: when a member stops, and what it leaves behind.
// integrate/monitor.py and integrate/loop.py define the same.
#pragma once

#include "steps/rosenbrock.h"

namespace physarum {

template <class L, class Circuit, class Step = Stepper<L, Circuit>>
struct GoalBase {
  PHYSARUM_LANES(L);
  System<L, Circuit>& system;
  const Call<T>& call;
  const int m;
  Step stepper;

  GoalBase(System<L, Circuit>& system, bool averaged)
      : system(system), call(system.call), m(system.m), stepper(system, averaged) {}

  V stop(const Group<L>& g) const { return g.is->end; }

  static Mask running(const Group<L>& g) {
    Mask lanes = g.is->status == T(kRunning);
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (g.member[lane] < 0) lanes[lane] = 0;
    return lanes;
  }

  // Each lane's next gap or save time, or NaN when it has none left.
  V next_mark(const Group<L>& g) const {
    V mark = L::all(L::kNaN);
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (g.member[lane] >= 0 && g.is->mark[lane] < call.milestones().size)
        mark[lane] = call.milestones()[g.member[lane]][int64_t(g.is->mark[lane])];
    return mark;
  }

  Mask meets(const Group<L>& g, const State<L>& at, V error, V gap, Mask lanes) {
    lanes &= error <= gap;
    return L::any(lanes) ? lanes & (system.residual(g, at) <= gap) : lanes;
  }
};

// solve
template <class L, class Circuit, class Step>
struct Certify : GoalBase<L, Circuit, Step> {
  PHYSARUM_LANES(L);
  SpareState<L> exact;

  explicit Certify(System<L, Circuit>& system)
      : GoalBase<L, Circuit, Step>(system, true), exact(Step::kCarried ? system.m : 0, system.rows) {}

  void start(Group<L>& g) { check(g, g.now, this->running(g), V{} == 0); }

  void watch(Group<L>& g) {
    Mask settled = V{} == 0;
    if constexpr (Step::kCarried) settled = this->stepper.settled;
    check(g, this->stepper.next, this->stepper.accepted, settled);
  }

  V stop(Group<L>& g) {
    const auto& limits = this->call.thresholds;
    const T first = this->call.options.sparse ? limits.sparse_refit : limits.dense_refit;
    Mask due{};
    for (int lane = 0; lane < L::kWidth; ++lane) {
      const auto steps = int64_t(g.is->steps[lane]);
      const bool doubled = steps >= first && !(steps & (steps - 1));
      due[lane] = -(doubled && g.member[lane] >= 0);
    }
    if (!this->system.floored || !L::any(due)) return g.is->end;
    this->system.refit_floor(g, due);
    if (Step::kCarried) g.is->unsettled = due ? L::all(kSettle) : g.is->unsettled;
    else this->system.evaluate(g, g.now);
    return g.is->end;
  }

  // Carried potentials can only suggest that the certificate holds. Settled ones must show it.
  void check(Group<L>& g, const State<L>& at, Mask lanes, Mask settled) {
    const auto certificate = this->system.certify(g, at);
    const V gap = this->next_mark(g);
    const Mask met = this->meets(g, at, certificate.error, gap, lanes & settled);
    g.is->unsettled = (lanes & ~settled & (certificate.error <= gap)) ? L::all(kSettle) : g.is->unsettled;
    this->stepper.fail(g, met, L::all(kSuccess));
    this->stepper.fail(g, lanes & certificate.unreachable, L::all(kInfeasible));
  }

  void finish(const Group<L>& g, int lane) {
    const int64_t member = g.member[lane];
    State<L> last = g.now;
    if (Step::kCarried && g.is->status[lane] != T(kSuccess)) {
      std::copy_n(g.now.u, this->m, exact.u);
      this->system.evaluate(g, last = exact);
    }
    T *x = this->call.x[member], *slope = this->call.slope[member];
    for (int e = 0; e < this->m; ++e) x[e] = this->system.capacity(g, g.now, e)[lane];
    if constexpr (kCommodities<Circuit>) {
      this->system.circuit.write(g, slope, this->call.potential[member]);
    } else {
      for (int e = 0; e < this->m; ++e) slope[e] = last.slope[e][lane];
      this->system.circuit.restore(g, last.potential, lane, this->call.potential[member]);
    }
  }
};

// convergence_time
template <class L, class Circuit>
struct Cross : GoalBase<L, Circuit> {
  PHYSARUM_LANES(L);
  static constexpr int kRootIterations = 8;  // as in integrate/loop.py
  SpareState<L> within;
  std::vector<V> curvature;

  explicit Cross(System<L, Circuit>& system)
      : GoalBase<L, Circuit>(system, false), within(system.m, system.rows), curvature(2 * system.m) {}

  void start(Group<L>& g) {
    g.is->max_rate = L::all(-L::kInfinity);
    check(g, g.now, V{}, this->running(g), false);
  }
  void watch(Group<L>& g) {
    check(g, this->stepper.next, this->stepper.t1, this->stepper.accepted, true);
  }

  void check(Group<L>& g, const State<L>& at, V t, Mask lanes, bool stepped) {
    auto& is = *g.is;
    const V rate = this->system.lyapunov(g, at, this->system.law.rate(t, at)).tangent;
    is.max_rate = lanes ? L::max(rate, is.max_rate) : is.max_rate;
    const auto certificate = this->system.certify(g, at);
    if (stepped) aim_just_past(g, certificate.error, lanes);
    is.distance = lanes ? certificate.error : is.distance;
    for (;;) {
      const V gap = this->next_mark(g);
      const Mask met = this->meets(g, at, certificate.error, gap, lanes);
      if (!L::any(met)) break;
      auto there = certificate;
      const V time = stepped ? is.t + this->stepper.h * locate(g, gap, there) : V{};
      for (int lane = 0; lane < L::kWidth; ++lane)
        if (met[lane]) record(g, lane, time[lane], there, is.accepted[lane] + stepped);
      is.mark = met ? is.mark + 1 : is.mark;
    }
    this->stepper.fail(g, is.mark == T(this->call.milestones().size), L::all(kSuccess));
    this->stepper.fail(g, lanes & certificate.unreachable, L::all(kInfeasible));
  }

  // The error can dip below a gap and rise again, and a longer step would not see that.
  void aim_just_past(Group<L>& g, V error, Mask lanes) const {
    auto& is = *g.is;
    V gap{};
    for (int lane = 0; lane < L::kWidth; ++lane)
      for (int64_t k = this->call.milestones().size - 1; g.member[lane] >= 0 && k >= 0; --k)
        if (const T mark = this->call.milestones()[g.member[lane]][k]; mark < error[lane]) gap[lane] = mark;
    const V ahead = this->stepper.h * L::log(error / gap) / L::log(is.distance / error);
    const V most = T(1.02) * ahead + T(1e-3) * this->stepper.t1;
    is.h = (lanes & (gap > 0) & (error < is.distance)) ? L::min(most, is.h) : is.h;
  }

  // The Illinois method on ln(error / gap), which is nearly linear in time.
  V locate(const Group<L>& g, V gap, Certificate<L>& there) {
    const int m = this->m;
    auto excess = [&](V error) { return L::log(L::max(error / gap, L::all(T(1e-6)))); };
    this->stepper.curvature(curvature.data());
    V early{}, late = L::all(1), side{}, theta{};
    V above = L::max(excess(this->system.certify(g, g.now).error), L::all(T(1e-30)));
    V below = excess(there.error);
    for (int iteration = 0; iteration < kRootIterations; ++iteration) {
      theta = early + (late - early) * (above / (above - below));
      for (int e = 0; e < m; ++e)
        within.u[e] = this->stepper.interpolate(theta, g.now.u[e], this->stepper.next.u[e],
                                                curvature[e], curvature[m + e]);
      this->system.evaluate(g, within);
      there = this->system.certify(g, within);
      const V value = excess(there.error);
      const Mask passed = value <= 0;
      early = passed ? early : theta, late = passed ? theta : late;
      above = passed ? (side > 0 ? above / 2 : above) : value;
      below = passed ? value : (side < 0 ? below / 2 : below);
      side = passed ? L::all(1) : L::all(-1);
    }
    return theta;
  }

  void record(const Group<L>& g, int lane, T time, const Certificate<L>& there, T steps) const {
    const auto& call = this->call;
    const int64_t member = g.member[lane], gap = g.is->mark[lane];
    call.time[member][gap] = time, call.objective[member][gap] = there.objective[lane];
    call.lower_bound[member][gap] = there.lower_bound[lane], call.steps[member][gap] = steps;
  }

  void finish(Group<L>& g, int lane) const {
    auto& is = *g.is;
    if (is.mark[lane] == this->call.milestones().size) return;
    const auto last = this->system.certify(g, g.now);
    for (; is.mark[lane] < this->call.milestones().size; is.mark[lane] += 1)
      record(g, lane, L::kInfinity, last, is.accepted[lane]);
  }
};

// simulate: ln x is NaN where the member did not get that far.
template <class L, class Circuit>
struct Trace : GoalBase<L, Circuit> {
  PHYSARUM_LANES(L);
  std::vector<V> curvature, between;

  explicit Trace(System<L, Circuit>& system)
      : GoalBase<L, Circuit>(system, false), curvature(2 * system.m), between(system.m) {}

  void start(Group<L>& g) {
    for (Mask due; L::any(due = this->running(g) & (this->next_mark(g) <= 0));)
      save(g, g.now.u, due);
  }

  void watch(Group<L>& g) {
    const int m = this->m;
    auto& step = this->stepper;
    for (bool first = true;; first = false) {
      const V mark = this->next_mark(g), theta = (mark - g.is->t) / step.h;
      const Mask due = step.accepted & (mark <= step.t1);
      if (!L::any(due)) return;
      if (first) step.curvature(curvature.data());
      for (int e = 0; e < m; ++e)
        between[e] =
            step.interpolate(theta, g.now.u[e], step.next.u[e], curvature[e], curvature[m + e]);
      save(g, between.data(), due);
    }
  }

  void save(Group<L>& g, const V* u, Mask due) {
    for (int lane = 0; lane < L::kWidth; ++lane) {
      if (!due[lane]) continue;
      T* row = this->call.log_x[g.member[lane]] + int64_t(g.is->mark[lane]) * this->m;
      for (int e = 0; e < this->m; ++e) row[e] = u[e][lane];
    }
    g.is->mark = due ? g.is->mark + 1 : g.is->mark;
    this->stepper.fail(g, g.is->mark == T(this->call.milestones().size), L::all(kSuccess));
  }

  void finish(const Group<L>& g, int lane) const {
    T* path = this->call.log_x[g.member[lane]];
    std::fill(path + int64_t(g.is->mark[lane]) * this->m, path + this->call.log_x.size, L::kNaN);
  }
};

// No integration: L and dL/dt along a given path.
template <class L, class Circuit>
void observe(System<L, Circuit>& system, Queue& queue) {
  PHYSARUM_LANES(L);
  const auto& call = system.call;
  Group<L> g = system.group();
  int64_t members[L::kWidth];
  while (const int count = queue.take(call.share(L::kWidth), members[0])) {
    for (int k = 1; k < count; ++k) members[k] = members[0] + k;
    system.load(g, members, count);
    for (int lane = 0; lane < count; ++lane) call.report(members[lane], kSuccess);
    system.law.prepare(g, V{}, V{});
    for (int64_t save = 0; save < call.milestones().size; ++save) {
      V t{};
      for (int lane = 0; lane < count; ++lane) {
        const T* u = call.path[members[lane]] + save * system.m;
        for (int e = 0; e < system.m; ++e) g.now.u[e][lane] = u[e];
        t[lane] = call.milestones()[members[lane]][save];
      }
      const Mask unresolved = system.evaluate_afresh(g, g.now) & L::finite(g.now.u[0]);
      const Dual<V> lyapunov = system.lyapunov(g, g.now, system.law.rate(t, g.now));
      for (int lane = 0; lane < count; ++lane) {
        call.energy[members[lane]][save] = lyapunov.value[lane];
        call.level_rate[members[lane]][save] = lyapunov.tangent[lane];
        if (unresolved[lane]) call.report(members[lane], kUnresolved);
      }
    }
  }
}

}  // namespace physarum
