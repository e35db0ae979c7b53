// What can be computed at one state of a group of instances. energy/system.py and
// certificate.py define the same for one instance.
#pragma once

#include "circuits/circuit.h"
#include "laws/law.h"
#include "circuits/commodities/commodities.h"

namespace physarum {

template <class L>
struct Certificate {
  typename L::V objective, lower_bound, error;
  typename L::Mask unreachable;
};

// Forward-mode automatic differentiation: a value and its derivative along one direction.
template <class V>
struct Dual {
  V value{}, tangent{};
};

// `Circuit` is Plain, Basis or Mesh. With M = A diag(x/c) A^T, each of them offers:
//   evaluate        the state at some u
//   strained        the lanes that the last evaluation found ill conditioned
//   rebase          new coordinates for those, where it has any
//   factor_shifted  M with each conductance multiplied by 1 + scale * gain * slope
//   respond         A^T M^-1 A (e^u slope v), with that matrix or with the last one evaluated
//   pull_back       z = M^-1 A v and the flows diag(x/c) A^T z, with the shifted matrix
// Shared wraps any of those for several commodities, and inverts the matrix of a step itself.
template <class L, class Circuit>
class System {
  PHYSARUM_LANES(L);

 public:
  const Call<T>& call;
  Circuit energy;
  Law<L> law;
  const int m, rows;
  const bool floored;  // only `solve` may alter the equations

  System(const Call<T>& call, const typename Circuit::Analysis& analysis)
      : call(call), energy(call, analysis), law(call), m(energy.m), rows(energy.rows),
        floored(energy.kPlain && call.options.floored), edges_(m), nodes_(rows) {}

  Group<L> group() const { return Group<L>(energy, call.parameters.size, call.breaks.size); }

  // Reads `count` members into a group, which spare lanes pad, and sets their scales and start.
  void load(Group<L>& g, const int64_t* members, int count) {
    auto& is = *g.is;
    V admissible{};
    std::fill(g.buffer.begin(), g.buffer.end(), V{});
    for (int lane = 0; lane < L::kWidth; ++lane) {
      const int64_t member = members[std::min(lane, count - 1)];
      g.member[lane] = lane < count ? member : -1;
      if constexpr (!kCommodities<Circuit>) {
        read(g.b, lane, call.b, member);
        energy.load(g, lane, call.A[member]);
        read(g.ground, lane, call.ground, member);
      }
      read(g.c, lane, call.c, member);
      read(g.table, lane, call.parameters, member);
      read(g.breaks, lane, call.breaks, member);
      is.tolerance[lane] = *call.tolerance[member];
      is.end[lane] = *call.end[member];
      is.dtmax[lane] = *call.dtmax[member];
      is.relative_floor[lane] = *call.floor[member];
      admissible[lane] = *call.admissible[member];
    }
    is.distance = L::all(1);
    V checksum{};  // zero unless the input holds a NaN or an infinity
    for (const V* v = g.A; v < g.ground; ++v) checksum += *v * 0;
    Mask valid = checksum == 0, feasible = admissible > 0;
    if constexpr (kCommodities<Circuit>) {
      const Status found = energy.load(g, members[0]);
      valid = {found != kInvalid}, feasible &= {found == kRunning};
    } else {
      feasible &= energy.prepare(g);
    }
    for (int e = 0; e < m; ++e) {
      valid &= (g.c[e] > 0) & L::finite(g.c[e]);
      g.inverse_c[e] = 1 / g.c[e];
    }
    set_scales(g);
    for (int lane = 0; lane < L::kWidth; ++lane)
      read(g.now.u, lane, call.x0, members[std::min(lane, count - 1)]);
    for (int e = 0; e < m; ++e) {
      if (call.x0.size) valid &= (g.now.u[e] > 0) & L::finite(g.now.u[e]);
      g.now.u[e] = call.x0.size ? L::log(g.now.u[e]) : is.log_unit;
    }
    is.status = valid ? (feasible ? L::all(kRunning) : L::all(kInfeasible)) : L::all(kInvalid);
  }

  // Fits the floor of some lanes to the flow that they have found.
  void refit_floor(Group<L>& g, Mask lanes) {
    V objective{}, largest{};
    for (int e = 0; e < m; ++e) {
      const V flow = L::abs(capacity(g, g.now, e) * g.now.slope[e]);
      objective += g.c[e] * flow, largest = L::max(largest, flow);
    }
    for (int e = 0; e < m; ++e) {
      const V leak = L::max(-law.stress(g.now.slope[e]), L::all(1));
      const V room = L::min(objective * g.inverse_c[e], largest * T(m)) / leak;
      g.floor[e] = (lanes & (objective > 0)) ? g.is->relative_floor * room : g.floor[e];
    }
  }

  // Never inlined: copies might round differently, and a lane's neighbours choose which one runs.
  __attribute__((noinline)) void evaluate(const Group<L>& g, const State<L>& at) {
    call.interrupts.check();
    energy.evaluate(g, at);
  }

  // Evaluates a state that may lie far from the last. Returns the lanes that cannot be trusted.
  Mask evaluate_afresh(const Group<L>& g, const State<L>& at) {
    evaluate(g, at);
    if (floored) return Mask{};
    const Mask strained = energy.strained(g);
    if (energy.kPlain || !L::any(strained)) return strained;
    energy.rebase(g, at.u, strained);
    evaluate(g, at);
    return Mask{};
  }

  // All of the certificate but the residual, which is dearer and seldom needed.
  Certificate<L> certify(const Group<L>& g, const State<L>& at) {
    if (law.nonlinear()) return certify_nonlinear(g, at);
    V objective{}, distance{}, stress = L::all(-L::kInfinity);
    V backward{}, largest{}, total{}, dearest{};
    for (int e = 0; e < m; ++e) {
      const V x = capacity(g, at, e), flow = x * at.slope[e];
      objective += g.c[e] * L::abs(flow);
      distance += g.c[e] * L::abs(x - law.stress(flow));
      stress = L::max(stress, law.stress(at.slope[e]));
      if (call.options.directed) {
        backward = L::max(backward, -flow), largest = L::max(largest, L::abs(flow));
        total += L::abs(flow), dearest = L::max(dearest, g.c[e]);
      }
    }
    const V work = dot(g.b, at.potential);
    const V bound = work == 0 ? V{} : stress > 0 ? work / stress : L::all(L::kInfinity);
    V error = ratio(L::max(L::abs(objective - bound), distance), objective);
    Mask unreachable{};
    if (call.options.directed) {
      error = L::max(ratio(backward, largest), error);
      unreachable = (work > 0) & (bound > call.thresholds.unreachable * dearest * total);
    }
    return {objective, bound, error, unreachable};
  }

  // The partial derivatives of the certificate's error, in ln x, the slope and ln c.
  void error_gradient(const Group<L>& g, const State<L>& at, V* on_log_x, V* on_slope, V* on_log_c) const {
    V objective{}, distance{}, work{}, stress = L::all(-L::kInfinity), backward{}, largest{};
    V tightest{}, most_backward{}, widest{};  // the edges at which those three are reached
    for (int e = 0; e < m; ++e) {
      const V x = at.grown[e], flow = x * at.slope[e], own = law.stress(at.slope[e]);
      objective += g.c[e] * L::abs(flow), work += g.c[e] * flow * at.slope[e];
      distance += g.c[e] * x * L::abs(1 - own);
      tightest = own > stress ? L::all(e) : tightest, stress = L::max(stress, own);
      most_backward = -x * own > backward ? L::all(e) : most_backward;
      backward = L::max(backward, -x * own);
      widest = L::abs(flow) > largest ? L::all(e) : widest, largest = L::max(largest, L::abs(flow));
    }
    const V share = work / stress / objective, gap = L::abs(1 - share), lag = distance / objective;
    const Mask by_flow = backward / largest > L::max(gap, lag), by_gap = ~by_flow & (gap > lag);
    const V of_gap = by_gap ? L::sign(1 - share) * share : V{};
    const V of_lag = (by_flow | by_gap) ? V{} : 1 / objective, of_flow = by_flow ? backward / largest : V{};
    const V on_objective = of_gap / objective - of_lag * lag, on_work = -of_gap / work;
    for (int e = 0; e < m; ++e) {
      const V s = at.slope[e], size = g.c[e] * at.grown[e], off = 1 - law.stress(s);
      const V extreme = (most_backward == T(e) ? of_flow : V{}) - (widest == T(e) ? of_flow : V{});
      on_log_c[e] = size * (on_objective * L::abs(s) + on_work * s * s + of_lag * L::abs(off));
      on_log_x[e] = on_log_c[e] + extreme;
      on_slope[e] = size * (on_objective * L::sign(s) + 2 * on_work * s - of_lag * L::sign(off) * law.sense(s));
      const V of_extreme = extreme + (tightest == T(e) ? of_gap : V{});
      on_slope[e] += of_extreme == 0 ? V{} : of_extreme / s;
    }
  }

  // |A q - b| / |b|
  V residual(const Group<L>& g, const State<L>& at) {
    if constexpr (kCommodities<Circuit>) {
      return energy.residual(g, at);
    } else {
      for (int e = 0; e < m; ++e) edges_[e] = capacity(g, at, e) * at.slope[e];
      energy.multiply(g, edges_.data(), nodes_.data());
      for (int i = 0; i < rows; ++i) nodes_[i] -= g.b[i];
      return L::sqrt(ratio(dot(nodes_.data(), nodes_.data()), dot(g.b, g.b)));
    }
  }

  // The energy, and the derivative of L along dx/dt = e^u r. `at` must be the state that was solved last.
  Dual<V> lyapunov(const Group<L>& g, const State<L>& at, const V* rate) {
    // The tangent rule of a linear solve, dp = -M^-1 dM p, reuses the factorization. And b^T dp is
    // the flow times the change of the drops.
    energy.respond(g, at, rate, false, edges_.data());
    const V* marginal = law.nonlinear() ? law.measure(g, at).marginal : at.grown;
    Dual<V> sum{dot(g.b, at.potential)};
    for (int e = 0; e < m; ++e) {
      sum.tangent += marginal[e] * rate[e] * g.c[e];
      sum.tangent -= at.grown[e] * at.slope[e] * edges_[e];
    }
    return sum;
  }

  V capacity(const Group<L>& g, const State<L>& at, int e) const {
    return at.grown[e] + g.floor[e] * g.is->floor_counts;
  }

  static void read(V* out, int lane, const Operand<T>& operand, int64_t member) {
    const T* values = operand[member];
    for (int64_t k = 0; k < operand.size; ++k) out[k][lane] = values[k];
  }

 private:
  static V ratio(V part, V whole) { return part == 0 ? V{} : part / whole; }

  Certificate<L> certify_nonlinear(const Group<L>& g, const State<L>& at) {
    const auto [resting, marginal, exponent, convex] = law.measure(g, at);
    const V dual = exponent / (exponent > 1 ? exponent - 1 : L::all(1));
    V top{}, objective{}, spread{}, lagging{}, wanted{}, unsettled{}, growing{};
    for (int e = 0; e < m; ++e) top = L::max(top, L::abs(at.slope[e]));
    const V log_top = L::log(top);
    for (int e = 0; e < m; ++e) {
      const V log_stress = L::log(L::abs(at.slope[e])), lag = L::abs(resting[e] - 1);
      const V weight = at.slope[e] != 0 ? g.c[e] : V{}, cost = weight * L::exp(exponent * (at.u[e] + log_stress));
      objective += cost, unsettled += cost * lag, spread += weight * L::exp(dual * (log_stress - log_top));
      lagging += g.c[e] * at.grown[e] * lag, wanted += g.c[e] * at.grown[e] * resting[e];
      growing = L::max(growing, resting[e] - 1);
    }
    const V work = dot(g.b, at.potential), log_norm = log_top + (exponent > 1 ? L::log(spread) / dual : V{});
    const V bound = work > 0 ? L::exp(exponent * (L::log(work) - log_norm)) : V{};
    const V gap = ratio(L::abs(objective - bound), objective);
    const V error = L::max(ratio(lagging, wanted), convex ? gap : L::max(growing, ratio(unsettled, objective)));
    return {objective, exponent < 1 ? L::all(L::kNaN) : bound, error, Mask{}};
  }

  V dot(const V* a, const V* b) const {
    V sum{};
    for (int i = 0; i < rows; ++i) sum += a[i] * b[i];
    return sum;
  }

  // One solve at x = 1 gives the units of flow and cost that the floor and the start follow.
  void set_scales(Group<L>& g) {
    evaluate(g, g.now);
    V largest{}, supply{};
    for (int e = 0; e < m; ++e) largest = L::max(largest, L::abs(g.now.slope[e]));
    for (int i = 0; i < rows; ++i) supply += L::abs(g.b[i]);
    const Mask idle = supply == 0;
    const V unit = idle ? L::all(1) : largest;
    const V length = dot(g.b, g.now.potential) / (unit * unit);
    for (int e = 0; e < m && floored; ++e) {
      const V share = idle ? L::all(1) : length * g.inverse_c[e];
      const V limit = call.options.directed ? 1 / share : L::all(1);
      g.floor[e] = g.is->relative_floor * unit * L::min(share, limit);
      if (call.options.directed) g.floor[e] *= call.thresholds.leak;
    }
    g.is->unit = unit;
    g.is->log_unit = L::log(unit);
    g.is->floor_counts = idle ? V{} : L::all(1);
  }

  std::vector<V> edges_, nodes_;
};

}  // namespace physarum
