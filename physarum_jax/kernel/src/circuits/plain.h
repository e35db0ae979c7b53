// The energy system as it stands, by a factor of M. `Matrix` stores A, and forms and factors M.
//
// This is the fastest way, and it is exact while M is well conditioned. At a degenerate optimum M
// turns singular: `solve` then leans on a floor under x, and any other run is handed on.
// energy/circuit.py is its specification.
#pragma once

#include "circuits/circuit.h"

namespace physarum {

template <class L, class Matrix>
class Plain {
  PHYSARUM_LANES(L);
  Matrix matrix_;

 public:
  using Analysis = typename Matrix::Analysis;
  static constexpr bool kPlain = true;
  const int m, rows;

  PHYSARUM_INLINE Plain(const Call<T>& call, const Analysis& analysis, Memory<L>& memory)
      : matrix_(call, analysis), m(matrix_.m), rows(matrix_.rows), least_pivot_(call.thresholds.least_pivot),
        factor_(memory.take(matrix_.factor_size())),
        // A carried step never needs both at once.
        shifted_(call.carried ? factor_ : memory.take(matrix_.factor_size())), edges_(memory.take(m)),
        nodes_(memory.take(rows)) {}

  int64_t matrix_size() const { return matrix_.matrix_size(); }
  void load(Group<L>& g, int lane, const T* values) { matrix_.load(g.A, lane, values); }
  Mask prepare(Group<L>& g) { return matrix_.prepare(g.A, g.b, g.ground); }
  int place(int row) const { return matrix_.place(row); }
  void restore(const Group<L>& g, const V* p, int lane, T* out) const { matrix_.restore(g.A, p, lane, out); }
  void multiply(const Group<L>& g, const V* v, V* out) const { matrix_.multiply(g.A, v, out); }
  void drops(const Group<L>& g, const V* p, V* out) const { matrix_.transpose_multiply(g.A, p, out); }
  void rebase(const Group<L>&, const V*, Mask) const {}

  PHYSARUM_INLINE void evaluate(const Group<L>& g, const State<L>& at) { factor(g, at), supply(g, at); }

  PHYSARUM_INLINE void factor(const Group<L>& g, const State<L>& at) {
    L::exp(at.u, at.grown, m);
    PHYSARUM_EACH(e, m) edges_[e] = (at.grown[e] + g.floor[e]) * g.inverse_c[e];
    matrix_.rest_on(g.floor, g.inverse_c);
    matrix_.factor(g.A, g.ground, edges_, factor_);
  }

  PHYSARUM_INLINE void supply(const Group<L>& g, const State<L>& at) {
    copy<L>(g.b, rows, at.potential);
    matrix_.solve(factor_, at.potential);
    drops(g, at.potential, at.slope);
    PHYSARUM_EACH(e, m) at.slope[e] *= g.inverse_c[e];
  }

  PHYSARUM_INLINE Mask strained(const Group<L>& g) {
    return ~(matrix_.least_pivot(g.A, g.ground, edges_, factor_) >= least_pivot_);
  }

  PHYSARUM_INLINE void factor_shifted(const Group<L>& g, const State<L>& at, const V* gain, V scale) {
    PHYSARUM_EACH(e, m) edges_[e] = (at.grown[e] * (1 + scale * gain[e] * at.slope[e]) + g.floor[e]) * g.inverse_c[e];
    matrix_.rest_on(g.floor, g.inverse_c);
    matrix_.factor(g.A, g.ground, edges_, shifted_);
  }

  // The change of the potentials that, with the shifted matrix, meets what these flows leave unmet.
  PHYSARUM_INLINE void correct(const Group<L>& g, const V* flows, Mask settling, V* change) {
    multiply(g, flows, change);
    PHYSARUM_EACH(i, rows) change[i] = g.b[i] - change[i];
    if (L::any(settling)) decide::worth_correcting<L>(rows, change, g.b, settling, change);
    matrix_.solve(shifted_, change);
  }

  PHYSARUM_INLINE void respond(const Group<L>& g, const State<L>& at, const V* v, bool shifted, V* out) {
    PHYSARUM_EACH(e, m) out[e] = at.grown[e] * at.slope[e] * v[e];
    multiply(g, out, nodes_);
    matrix_.solve(shifted ? shifted_ : factor_, nodes_);
    drops(g, nodes_, out);
  }

  void pull_back(const Group<L>& g, const State<L>& at, const V* currents, V* z, V* flows) {
    multiply(g, currents, z);
    matrix_.solve(shifted_, z);
    drops(g, z, flows);
    PHYSARUM_EACH(e, m) flows[e] *= at.grown[e] * g.inverse_c[e];
  }

 private:
  const T least_pivot_;
  V *const factor_, *const shifted_, *const edges_, *const nodes_;
};

}  // namespace physarum
