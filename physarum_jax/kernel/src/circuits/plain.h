// The energy system as it stands, by a Cholesky factor of M = A diag(x/c) A^T.
//
// This is the fastest way, and it is exact while M is well conditioned. At a degenerate optimum M
// turns singular: `solve` then leans on a floor under x, and any other run is handed on.
#pragma once

#include "circuits/circuit.h"

namespace physarum {

template <class L, class Matrix>
class Plain {
  PHYSARUM_LANES(L);

 public:
  using Analysis = typename Matrix::Analysis;
  static constexpr bool kPlain = true;

 private:
  Matrix matrix_;

 public:
  const int m, rows;

  Plain(const Call<T>& call, const Analysis& analysis)
      : matrix_(call, analysis), m(matrix_.m), rows(matrix_.rows),
        least_pivot_(call.thresholds.least_pivot), factor_(matrix_.factor_size()),
        shifted_(matrix_.factor_size()), edges_(m), nodes_(rows) {}

  int64_t matrix_size() const { return matrix_.matrix_size(); }
  void load(Group<L>& g, int lane, const T* values) { matrix_.load(g.A, lane, values); }
  Mask prepare(Group<L>& g) { return matrix_.prepare(g.A, g.b, g.ground); }

  int place(int row) const { return matrix_.place(row); }
  void restore(const Group<L>& g, const V* p, int lane, T* out) const { matrix_.restore(g.A, p, lane, out); }

  void multiply(const Group<L>& g, const V* v, V* out) const { matrix_.multiply(g.A, v, out); }

  void evaluate(const Group<L>& g, const State<L>& at) { factor(g, at), supply(g, at); }

  void factor(const Group<L>& g, const State<L>& at) {
    L::exp(at.u, at.grown, m);
    for (int e = 0; e < m; ++e) edges_[e] = (at.grown[e] + g.floor[e]) * g.inverse_c[e];
    matrix_.rest_on(g.floor, g.inverse_c);
    matrix_.factor(g.A, g.ground, edges_.data(), factor_.data());
  }

  void supply(const Group<L>& g, const State<L>& at) {
    std::copy_n(g.b, rows, at.potential);
    matrix_.solve(factor_.data(), at.potential);
    matrix_.transpose_multiply(g.A, at.potential, at.slope);
    for (int e = 0; e < m; ++e) at.slope[e] *= g.inverse_c[e];
  }

  // The lanes in which the last evaluation lost too many digits. No change of basis helps here.
  Mask strained(const Group<L>& g) {
    return ~(matrix_.least_pivot(g.A, g.ground, edges_.data(), factor_.data()) >= least_pivot_);
  }
  void rebase(const Group<L>&, const V*, Mask) const {}

  void factor_shifted(const Group<L>& g, const State<L>& at, const V* gain, V scale) {
    for (int e = 0; e < m; ++e)
      edges_[e] =
          (at.grown[e] * (1 + scale * gain[e] * at.slope[e]) + g.floor[e]) * g.inverse_c[e];
    matrix_.rest_on(g.floor, g.inverse_c);
    matrix_.factor(g.A, g.ground, edges_.data(), shifted_.data());
  }

  // The change of the potentials that, with the shifted matrix, meets what these flows leave unmet.
  void correct(const Group<L>& g, const V* flows, V* change) {
    matrix_.multiply(g.A, flows, change);
    for (int i = 0; i < rows; ++i) change[i] = g.b[i] - change[i];
    matrix_.solve(shifted_.data(), change);
  }

  void drops(const Group<L>& g, const V* p, V* out) const { matrix_.transpose_multiply(g.A, p, out); }

  void respond(const Group<L>& g, const State<L>& at, const V* v, bool shifted, V* drops) {
    for (int e = 0; e < m; ++e) drops[e] = at.grown[e] * at.slope[e] * v[e];
    matrix_.multiply(g.A, drops, nodes_.data());
    matrix_.solve(shifted ? shifted_.data() : factor_.data(), nodes_.data());
    matrix_.transpose_multiply(g.A, nodes_.data(), drops);
  }

  void pull_back(const Group<L>& g, const State<L>& at, const V* currents, V* z, V* flows) {
    matrix_.multiply(g.A, currents, z);
    matrix_.solve(shifted_.data(), z);
    matrix_.transpose_multiply(g.A, z, flows);
    for (int e = 0; e < m; ++e) flows[e] *= at.grown[e] * g.inverse_c[e];
  }

 private:
  const T least_pivot_;
  std::vector<V> factor_, shifted_, edges_, nodes_;
};

}  // namespace physarum
