// A group of instances, one per lane, and what can be computed at one of their states.
// system.py, certificate.py and lyapunov.py define the same for one instance.
#pragma once

#include "call.h"
#include "lanes.h"
#include "law.h"

namespace physarum {

// The energy system, solved at u = ln x.
template <class L>
struct State {
  typename L::V *u, *grown, *slope, *potential;
};

// Everything that belongs to an instance lies in one buffer, so that one loop moves a lane.
template <class L>
struct Group {
  PHYSARUM_LANES(L);
  struct Scalars {
    V tolerance, end, unit, log_unit, relative_floor, floor_counts;
    V t, h, steps, accepted, status, mark, max_rate, rejected, distance;
  };

  std::vector<V> buffer;
  V *A, *b, *ground, *c, *inverse_c, *floor, *table;
  State<L> now;
  Scalars* is;
  int64_t member[L::kWidth];

  template <class Matrix>
  Group(const Matrix& matrix, int64_t table_size)
      : buffer(matrix.matrix_size() + 3 * matrix.rows + 6 * int64_t(matrix.m) + table_size +
               sizeof(Scalars) / sizeof(V)) {
    V* next = A = buffer.data();
    next += matrix.matrix_size();
    for (V** part : {&b, &ground, &now.potential}) *part = next, next += matrix.rows;
    for (V** part : {&c, &inverse_c, &floor, &now.u, &now.grown, &now.slope})
      *part = next, next += matrix.m;
    table = next;
    is = reinterpret_cast<Scalars*>(next + table_size);
    std::fill_n(member, L::kWidth, -1);
  }

  void take(int lane, const Group& from, int from_lane) {
    T* __restrict to = reinterpret_cast<T*>(buffer.data()) + lane;
    const T* source = reinterpret_cast<const T*>(from.buffer.data()) + from_lane;
    for (size_t k = 0, size = buffer.size() * L::kWidth; k < size; k += L::kWidth) to[k] = source[k];
    member[lane] = from.member[from_lane];
  }
};

template <class L>
struct Certificate {
  typename L::V objective, lower_bound, error;
  typename L::Mask unreachable;
};

// Forward-mode automatic differentiation: a value and its derivative along one direction.
template <class V>
struct Dual {
  V value{}, tangent{};
  Dual operator+(Dual other) const { return {value + other.value, tangent + other.tangent}; }
  Dual operator*(V constant) const { return {value * constant, tangent * constant}; }
};

template <class L, class Matrix>
class System {
  PHYSARUM_LANES(L);

 public:
  const Call<T>& call;
  Matrix matrix;
  Growth<L> growth;
  const int m, rows;

  System(const Call<T>& call, const typename Matrix::Analysis& analysis)
      : call(call), matrix(call, analysis), growth(call), m(matrix.m), rows(matrix.rows),
        factor_(matrix.factor_size()), shifted_(matrix.factor_size()), edges_(m),
        nodes_(rows) {}

  Group<L> group() const { return Group<L>(matrix, call.parameters.size); }

  // Reads `count` members into a group, which spare lanes pad, and sets their scales and start.
  void load(Group<L>& g, const int64_t* members, int count) {
    auto& is = *g.is;
    V admissible{};
    std::fill(g.buffer.begin(), g.buffer.end(), V{});
    for (int lane = 0; lane < L::kWidth; ++lane) {
      const int64_t member = members[std::min(lane, count - 1)];
      g.member[lane] = lane < count ? member : -1;
      matrix.load(g.A, lane, call.A[member]);
      read(g.b, lane, call.b, member);
      read(g.c, lane, call.c, member);
      read(g.ground, lane, call.ground, member);
      read(g.table, lane, call.parameters, member);
      read(g.now.u, lane, call.x0, member);
      const T* limits = call.limits[member];
      is.tolerance[lane] = limits[kTolerance];
      is.end[lane] = limits[kEndTime];
      is.relative_floor[lane] = limits[kFloor];
      admissible[lane] = limits[kAdmissible];
    }
    is.distance = L::all(1);
    V checksum{};  // zero unless the input holds a NaN or an infinity
    for (const V* v = g.A; v < g.ground; ++v) checksum += *v * 0;
    Mask valid = checksum == 0;
    const Mask feasible = matrix.prepare(g.A, g.b, g.ground) & (admissible > 0);
    for (int e = 0; e < m; ++e) {
      valid &= (g.c[e] > 0) & L::finite(g.c[e]);
      g.inverse_c[e] = 1 / g.c[e];
    }
    set_scales(g);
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
      const V leak = L::max(-growth.stress(g.now.slope[e]), L::all(1));
      const V room = L::min(objective * g.inverse_c[e], largest * T(m)) / leak;
      g.floor[e] = (lanes & (objective > 0)) ? g.is->relative_floor * room : g.floor[e];
    }
    evaluate(g, g.now);
  }

  // Never inlined: copies might round differently, and a lane's neighbours choose which one runs.
  __attribute__((noinline)) void evaluate(const Group<L>& g, const State<L>& at) {
    L::exp(at.u, at.grown, m);
    for (int e = 0; e < m; ++e) edges_[e] = (at.grown[e] + g.floor[e]) * g.inverse_c[e];
    solve_energy(g, at);
  }

  // Factors the matrix whose conductances are those of `at` plus scale * gain * slope * e^u / c.
  void factor_shifted(const Group<L>& g, const State<L>& at, const V* gain, V scale) {
    for (int e = 0; e < m; ++e)
      edges_[e] =
          (at.grown[e] * (1 + scale * gain[e] * at.slope[e]) + g.floor[e]) * g.inverse_c[e];
    matrix.factor(g.A, g.ground, edges_.data(), shifted_.data());
  }

  // drops = A^T z, where z solves the shifted system for A v.
  void solve_shifted(const Group<L>& g, const V* v, V* z, V* drops) {
    matrix.multiply(g.A, v, z);
    matrix.solve(shifted_.data(), z);
    matrix.transpose_multiply(g.A, z, drops);
  }

  // All of the certificate but the residual, which is dearer and seldom needed.
  Certificate<L> certify(const Group<L>& g, const State<L>& at) const {
    V objective{}, distance{}, stress = L::all(-L::kInfinity);
    V backward{}, largest{}, total{}, dearest{};
    for (int e = 0; e < m; ++e) {
      const V x = capacity(g, at, e), flow = x * at.slope[e];
      objective += g.c[e] * L::abs(flow);
      distance += g.c[e] * L::abs(x - growth.stress(flow));
      stress = L::max(stress, growth.stress(at.slope[e]));
      if (call.options.directed) {
        backward = L::max(backward, -flow), largest = L::max(largest, L::abs(flow));
        total += L::abs(flow), dearest = L::max(dearest, g.c[e]);
      }
    }
    const V energy = dot(g.b, at.potential);
    const V bound = energy == 0 ? V{} : stress > 0 ? energy / stress : L::all(L::kInfinity);
    V error = ratio(L::max(L::abs(objective - bound), distance), objective);
    Mask unreachable{};
    if (call.options.directed) {
      error = L::max(ratio(backward, largest), error);
      unreachable = (energy > 0) & (bound > call.thresholds.unreachable * dearest * total);
    }
    return {objective, bound, error, unreachable};
  }

  // |A q - b| / |b|
  V residual(const Group<L>& g, const State<L>& at) {
    for (int e = 0; e < m; ++e) edges_[e] = capacity(g, at, e) * at.slope[e];
    matrix.multiply(g.A, edges_.data(), nodes_.data());
    for (int i = 0; i < rows; ++i) nodes_[i] -= g.b[i];
    return L::sqrt(ratio(dot(nodes_.data(), nodes_.data()), dot(g.b, g.b)));
  }

  // L and its derivative along dx/dt = e^u r. `at` must be the state that was solved last.
  Dual<V> lyapunov(const Group<L>& g, const State<L>& at, const V* rate) {
    Dual<V> sum;
    for (int e = 0; e < m; ++e) {
      const Dual<V> x{capacity(g, at, e), at.grown[e] * rate[e]};
      sum = sum + x * g.c[e];
      edges_[e] = -(x * g.inverse_c[e]).tangent * g.c[e] * at.slope[e];
    }
    // The tangent rule of a linear solve, dp = -M^-1 dM p, reuses the factorization.
    matrix.multiply(g.A, edges_.data(), nodes_.data());
    matrix.solve(factor_.data(), nodes_.data());
    for (int i = 0; i < rows; ++i) sum = sum + Dual<V>{at.potential[i], nodes_[i]} * g.b[i];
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

  V dot(const V* a, const V* b) const {
    V sum{};
    for (int i = 0; i < rows; ++i) sum += a[i] * b[i];
    return sum;
  }

  // For the conductances in edges_.
  void solve_energy(const Group<L>& g, const State<L>& at) {
    matrix.factor(g.A, g.ground, edges_.data(), factor_.data());
    std::copy_n(g.b, rows, at.potential);
    matrix.solve(factor_.data(), at.potential);
    matrix.transpose_multiply(g.A, at.potential, at.slope);
    for (int e = 0; e < m; ++e) at.slope[e] *= g.inverse_c[e];
  }

  // One solve at x = 1 gives the units of flow and cost that the floor and the start follow.
  void set_scales(Group<L>& g) {
    std::copy_n(g.inverse_c, m, edges_.data());
    solve_energy(g, g.now);
    V largest{}, supply{};
    for (int e = 0; e < m; ++e) largest = L::max(largest, L::abs(g.now.slope[e]));
    for (int i = 0; i < rows; ++i) supply += L::abs(g.b[i]);
    const Mask idle = supply == 0;
    const V unit = idle ? L::all(1) : largest;
    const V length = dot(g.b, g.now.potential) / (unit * unit);
    for (int e = 0; e < m; ++e) {
      const V share = idle ? L::all(1) : length * g.inverse_c[e];
      const V limit = call.options.directed ? 1 / share : L::all(1);
      g.floor[e] = g.is->relative_floor * unit * L::min(share, limit);
      if (call.options.directed) g.floor[e] *= call.thresholds.leak;
    }
    g.is->unit = unit;
    g.is->log_unit = L::log(unit);
    g.is->floor_counts = idle ? V{} : L::all(1);
  }

  std::vector<V> factor_, shifted_, edges_, nodes_;
};

// Room for one more state beside a group's own.
template <class L>
struct SpareState : State<L> {
  std::vector<typename L::V> buffer;
  SpareState(int m, int rows) : buffer(3 * int64_t(m) + rows) {
    this->u = buffer.data(), this->grown = this->u + m, this->slope = this->grown + m;
    this->potential = this->slope + m;
  }
};

}  // namespace physarum
