// The gradient of a path or of convergence times, for any law and any energy solver.
//
// On the grid of the recorded steps, the linearized equation is stepped by an L-stable SDIRK method,
// and this file applies the transpose of those steps. Unlike the Rosenbrock method's own
// derivative, that needs no second derivatives.
#pragma once

#include <numeric>

#include "runs/tape.h"

namespace physarum {

template <class L, class Circuit>
class Adjoint {
  PHYSARUM_LANES(L);
  using Record = Tape<L, Circuit>;

  // Hairer and Wanner's SDIRK4. Its last row is also its weights.
  static constexpr int kStages = 5;
  static constexpr double kGamma = 0.25, kNodes[kStages] = {0.25, 0.75, 0.55, 0.5, 1};
  static constexpr double kMatrix[kStages][kStages] = {{kGamma},
                                                       {0.5, kGamma},
                                                       {17. / 50, -1. / 25, kGamma},
                                                       {371. / 1360, -137. / 2720, 15. / 544, kGamma},
                                                       {25. / 24, -49. / 48, 125. / 16, -85. / 12, kGamma}};
  static constexpr int kBlock = L::kWidth > 1 ? 8 * L::kWidth : 1;

 public:
  explicit Adjoint(System<L, Circuit>& system)
      : system(system), call(system.call), m(system.m), n(call.options.n), tape_(system, kBlock),
        step_(tape_.record_size), at_(State<L>::in(system.memory, m, system.rows)), mu_(m), nu_(kStages * int64_t(m)),
        kappa_(m), weight_(m), gain_(m), damping_(m), currents_(m), flows_(m), z_(system.rows),
        bar_A_(!call.bar_A.size      ? 0
               : call.options.sparse ? call.A.size
                                     : int64_t(system.rows) * m),
        bar_b_(system.rows), bar_c_(m), bar_parameters_(call.parameters.size), column_(n) {}

  void run(Queue& queue) {
    Group<L> g = system.group();
    while (const int count = queue.take(call.share(kBlock), begin_)) {
      std::vector<int64_t> members(count);
      std::iota(members.begin(), members.end(), begin_);
      for (const int64_t member : members) clear(member);
      tape_.record(begin_, count);
      do {
        // Lanes go back in lockstep, so members with tapes of like length go together.
        std::sort(members.begin(), members.end(),
                  [&](int64_t a, int64_t b) { return steps(a).size() > steps(b).size(); });
        for (int k = 0; k < count && !steps(members[k]).empty(); k += L::kWidth)
          reverse(g, &members[k], std::min(L::kWidth, count - k));
      } while (tape_.rewind());
      // Saves at t = 0 come before any step. A gap that holds there keeps holding.
      for (const int64_t member : members)
        for (int64_t k = 0; !tape_.crosses && k < left_[member - begin_] * m; ++k)
          call.bar_log_x0[member][k % m] += call.cotangent[member][k];
    }
  }

 private:
  const std::vector<T>& steps(int64_t member) { return tape_.run(member).steps; }
  V* part(int which) { return step_.data() + Record::kNumbers + which * int64_t(m); }

  void clear(int64_t member) {
    for (const Operand<T>* sums : {&call.bar_A, &call.bar_b, &call.bar_c, &call.bar_log_x0, &call.bar_parameters,
                                   &call.bar_breaks, &call.bar_gaps})
      std::fill_n((*sums)[member], sums->size, T(0));
    left_[member - begin_] = call.save_times.size;
  }

  // Goes back over one segment. Between segments, bar_log_x0 holds the cotangent of ln x.
  void reverse(Group<L>& g, const int64_t* members, int count) {
    system.load(g, members, count);
    system.law.prepare(g, V{}, V{});
    for (auto* sums : {&mu_, &bar_A_, &bar_b_, &bar_c_, &bar_parameters_, &step_})
      std::fill(sums->begin(), sums->end(), V{});
    for (int lane = 0; lane < count; ++lane) system.read(mu_.data(), lane, call.bar_log_x0, members[lane]);
    // A lane whose tape has not begun takes steps of size zero, which change nothing.
    for (int64_t end = steps(members[0]).size(); end > 0; end -= tape_.record_size) {
      int active = 0;
      for (; active < count && end <= int64_t(steps(members[active]).size()); ++active) {
        const T* values = &steps(members[active])[end - tape_.record_size];
        for (int64_t k = 0; k < tape_.record_size; ++k) step_[k][active] = values[k];
      }
      if (call.breaks.size) cross_breaks(g, members, active);
      pass_milestones(g, members, active);
      step_back(g);
    }
    for (int lane = 0; lane < count; ++lane)
      if (!steps(members[lane]).empty()) write(g, lane, members[lane]);
  }

  void evaluate(const Group<L>& g, T theta) {
    decide::interpolated<L>(m, L::all(theta), part(Record::kStart), part(Record::kEnd), part(Record::kFirst),
                            part(Record::kSecond), at_.u);
    system.evaluate_afresh(g, at_);
  }

  // A later jump of the schedule leaves the old rate in force for longer.
  void cross_breaks(const Group<L>& g, const int64_t* members, int active) {
    const V t = step_[Record::kFinish];
    V change{};
    for (int lane = 0, known = false; lane < active; ++lane) {
      const T* breaks = call.breaks[members[lane]];
      const int64_t index = std::find(breaks, breaks + call.breaks.size, t[lane]) - breaks;
      if (index == call.breaks.size) continue;
      if (!std::exchange(known, true)) {
        evaluate(g, 1);
        change = dot(mu_.data(), system.law.rate(tape_.step.just_before(t), at_));
        change -= dot(mu_.data(), system.law.rate(t, at_));
      }
      call.bar_breaks[members[lane]][index] += change[lane];
    }
  }

  // Takes in the cotangents of the saves or crossings at the end of this step.
  void pass_milestones(const Group<L>& g, const int64_t* members, int active) {
    for (bool more = true; std::exchange(more, false);) {
      V cotangent{};
      for (int lane = 0; lane < active; ++lane) {
        int64_t& left = left_[members[lane] - begin_];
        if (left <= step_[Record::kPassed][lane]) continue;
        const T* given = call.cotangent[members[lane]];
        more = true, --left;
        if (tape_.crosses) cotangent[lane] = given[left];
        else
          for (int e = 0; e < m; ++e) mu_[e][lane] += given[left * m + e];
      }
      if (!L::any(cotangent != 0)) continue;
      const V on_gap = pull_crossing(g, cotangent);
      for (int lane = 0; lane < active; ++lane)
        if (cotangent[lane] != 0) call.bar_gaps[members[lane]][left_[members[lane] - begin_]] = on_gap[lane];
    }
  }

  // By the implicit function theorem, dT = (d gap - d error) / (d error / dt).
  V pull_crossing(const Group<L>& g, V cotangent) {
    evaluate(g, 1);
    V *on_log_x = nu_.data(), *on_log_c = kappa_.data();
    decide::error_slopes<L>(m, g.c, at_.grown, at_.slope, call.options.directed,
                            {on_log_x, currents_.data(), on_log_c});
    for (int e = 0; e < m; ++e) currents_[e] *= g.inverse_c[e], gain_[e] = V{};
    system.circuit.factor_shifted(g, at_, gain_.data(), V{});
    system.circuit.pull_back(g, at_, currents_.data(), z_.data(), flows_.data());
    for (int e = 0; e < m; ++e) on_log_x[e] -= g.c[e] * at_.slope[e] * flows_[e];
    const V t = tape_.step.just_before(step_[Record::kFinish]);
    const Mask asked = cotangent != 0;
    const V on_gap = asked ? cotangent / dot(on_log_x, system.law.rate(t, at_)) : V{};
    auto weighted = [&](V value) { return asked ? -on_gap * value : V{}; };
    for (int e = 0; e < m; ++e) {
      mu_[e] += weighted(on_log_x[e]);
      bar_c_[e] += weighted(on_log_c[e] * g.inverse_c[e]);
      currents_[e] = weighted(currents_[e] - flows_[e]);
    }
    for (V& z : z_) z = weighted(z);
    accumulate(asked);
    return on_gap;
  }

  void step_back(const Group<L>& g) {
    const V t = step_[Record::kBegin], h = step_[Record::kFinish] - t, scale = T(kGamma) * h;
    const Mask moving = h > 0;
    auto& law = system.law;
    for (int i = kStages - 1; i >= 0; --i) {
      evaluate(g, T(kNodes[i]));
      law.linearize(L::min(t + T(kNodes[i]) * h, tape_.step.just_before(step_[Record::kFinish])), at_);
      const V *gain = law.gain(), *feedback = law.feedback(), *sense = part(Record::kSense);
      for (int e = 0; e < m; ++e) {
        V sum = T(kMatrix[kStages - 1][i]) * mu_[e];
        for (int j = i + 1; j < kStages; ++j) sum += T(kMatrix[j][i]) * nu_[j * int64_t(m) + e];
        kappa_[e] = h * sum;
        damping_[e] = feedback ? 1 / (1 - scale * feedback[e]) : L::all(1);
        gain_[e] = gain[e] * sense[e] * damping_[e];
      }
      system.circuit.factor_shifted(g, at_, gain_.data(), scale);
      V* nu = nu_.data() + i * int64_t(m);
      solve_stage(g, scale, nullptr, nu);
      for (int k = 0; law.coupled() && k < call.options.corrections; ++k) solve_stage(g, scale, law.pulled_log_x(), nu);

      const V *direct = law.pulled_log_x(), *on_parameters = law.pulled_parameters();
      for (int e = 0; e < m; ++e) nu[e] = moving ? nu[e] + (direct ? direct[e] : V{}) : V{};
      for (int64_t k = 0; k < call.parameters.size; ++k) bar_parameters_[k] += moving ? on_parameters[k] : V{};
      accumulate(moving);
    }
    for (int i = 0; i < kStages; ++i)
      for (int e = 0; e < m; ++e) mu_[e] += nu_[i * int64_t(m) + e];
  }

  // Solves for the cotangent of a stage's rate, and pulls that back through the law. Leaves in `nu`
  // what reaches ln x through the slopes, and in currents_ the cotangent of A^T p at a fixed M.
  void solve_stage(const Group<L>& g, V scale, const V* coupling, V* nu) {
    for (int e = 0; e < m; ++e) {
      weight_[e] = coupling ? kappa_[e] + scale * coupling[e] : kappa_[e];
      currents_[e] = gain_[e] * weight_[e] * g.inverse_c[e];
    }
    system.circuit.pull_back(g, at_, currents_.data(), z_.data(), flows_.data());
    for (int e = 0; e < m; ++e) {
      nu[e] = -g.c[e] * at_.slope[e] * flows_[e];
      const V undamped = weight_[e] + scale * nu[e];
      currents_[e] = gain_[e] * undamped * g.inverse_c[e] - flows_[e];
      weight_[e] = undamped * damping_[e];
    }
    system.law.pull(weight_.data());
  }

  // Adds to the cotangents of A, b and c what currents_ and z_ stand for.
  void accumulate(Mask lanes) {
    for (int i = 0; i < n; ++i) {
      bar_b_[i] += z_[i] = lanes ? z_[i] : V{};
      at_.potential[i] = lanes ? at_.potential[i] : V{};
    }
    for (int e = 0; e < m; ++e) {
      const V slope = lanes ? at_.slope[e] : V{}, push = lanes ? currents_[e] : V{};
      bar_c_[e] -= push * slope;
      if (bar_A_.empty()) continue;
      const V flow = at_.grown[e] * slope;
      if (call.options.sparse) {
        for (int k = call.column_starts[e]; k < call.column_starts[e + 1]; ++k) {
          const int i = system.circuit.place(call.rows[k]);
          bar_A_[k] += at_.potential[i] * push - z_[i] * flow;
        }
      } else {
        V* __restrict column = bar_A_.data() + e * int64_t(system.rows);
        for (int i = 0; i < n; ++i) column[i] += at_.potential[i] * push - z_[i] * flow;
      }
    }
  }

  void write(const Group<L>& g, int lane, int64_t member) {
    auto add = [&](const std::vector<V>& sums, T* out) {
      for (size_t k = 0; k < sums.size(); ++k) out[k] += sums[k][lane];
    };
    auto add_rows = [&](const V* sums, T* out, int64_t stride) {
      system.circuit.restore(g, sums, lane, column_.data());
      for (int i = 0; i < n; ++i) out[i * stride] += column_[i];
    };
    if (call.options.sparse) add(bar_A_, call.bar_A[member]);
    for (int e = 0; e < m && !call.options.sparse && !bar_A_.empty(); ++e)
      add_rows(&bar_A_[e * int64_t(system.rows)], call.bar_A[member] + e, m);
    add_rows(bar_b_.data(), call.bar_b[member], 1);
    add(bar_c_, call.bar_c[member]);
    add(bar_parameters_, call.bar_parameters[member]);
    for (int e = 0; e < m; ++e) call.bar_log_x0[member][e] = mu_[e][lane];
  }

  V dot(const V* a, const V* b) const { return physarum::dot<L>(a, b, m); }

  System<L, Circuit>& system;
  const Call<T>& call;
  const int m, n;
  int64_t begin_ = 0, left_[kBlock];  // for each member, the milestones not yet passed on the way back
  Record tape_;
  std::vector<V> step_;
  const State<L> at_;
  std::vector<V> mu_, nu_, kappa_, weight_, gain_, damping_, currents_, flows_, z_;
  std::vector<V> bar_A_, bar_b_, bar_c_, bar_parameters_;
  std::vector<T> column_;
};

}  // namespace physarum
