// The energy system for a sparse matrix: a multifrontal L D L^T.
#pragma once

#include "circuits/circuit.h"
#include "circuits/dense/panel.h"
#include "circuits/sparse/fronts.h"

namespace physarum {

template <class L>
class Sparse {
  PHYSARUM_LANES(L);

 public:
  using Analysis = Fronts;

  const int n, m, rows;

  Sparse(const Call<T>&, const Fronts& fronts)
      : n(fronts.pattern.n), m(fronts.pattern.m), rows(n), starts_(fronts.pattern.starts),
        rows_(fronts.pattern.rows.data()), fronts_(fronts), updates_(fronts.update_size) {}

  int64_t matrix_size() const { return starts_[m]; }
  int64_t factor_size() const { return fronts_.factor_size(); }

  void load(V* A, int lane, const T* values) const {
    for (int k = 0; k < starts_[m]; ++k) A[k][lane] = values[k];
  }

  // Puts the rows in the order of elimination. The caller has grounded the dependent ones.
  Mask prepare(V*, V* b, V* ground) const {
    for (V* values : {b, ground}) {
      const std::vector<V> given(values, values + n);
      for (int i = 0; i < n; ++i) values[fronts_.place[i]] = given[i];
    }
    return V{} == 0;
  }

  void rest_on(const V*, const V*) const {}

  int place(int row) const { return fronts_.place[row]; }

  void restore(const V*, const V* p, int lane, T* out) const {
    for (int i = 0; i < n; ++i) out[i] = p[fronts_.place[i]][lane];
  }

  void multiply(const V* A, const V* v, V* out) const {
    std::fill_n(out, n, V{});
    for (int e = 0; e < m; ++e)
      for (int k = starts_[e]; k < starts_[e + 1]; ++k) out[rows_[k]] += A[k] * v[e];
  }

  void transpose_multiply(const V* A, const V* p, V* out) const {
    for (int e = 0; e < m; ++e) {
      V sum{};
      for (int k = starts_[e]; k < starts_[e + 1]; ++k) sum += A[k] * p[rows_[k]];
      out[e] = sum;
    }
  }

  void factor(const V* A, const V* ground, const V* conductance, V* factor) {
    fronts_.tasks.upwards([&](int index) { factor_front(index, A, ground, conductance, factor); });
  }

  // One over the growth of rounding errors, found by solving for a potential that is known. The
  // pivots alone would not tell, since the rows may have any scale.
  V least_pivot(const V* A, const V* ground, const V* conductance, const V* factor) {
    std::vector<V> length(n), known(n), found(n), flows(m);
    for (int k = 0; k < starts_[m]; ++k) length[rows_[k]] += A[k] * A[k];
    for (int i = 0; i < n; ++i) {
      length[i] = L::sqrt(length[i]);
      known[i] = ground[i] > 0 ? V{} : scattered<T>(i) / length[i];
    }
    transpose_multiply(A, known.data(), flows.data());
    for (int e = 0; e < m; ++e) flows[e] *= conductance[e];
    multiply(A, flows.data(), found.data());
    solve(factor, found.data());
    V worst{}, checksum{};
    for (int i = 0; i < n; ++i) {
      worst = L::max(worst, L::abs(found[i] - known[i]) * length[i]);
      checksum += found[i] * 0;
    }
    return decide::as_pivot<L>(worst) + checksum;
  }

  void solve(const V* factor, V* v) {
    fronts_.tasks.upwards([&](int index) { forward(index, factor, v); });
    fronts_.tasks.downwards([&](int index) { backward(index, factor, v); });
  }

 private:
  void factor_front(int index, const V* A, const V* ground, const V* conductance, V* factor) {
    const Front front = fronts_.list[index];
    V *panel = factor + front.panel, *update = updates_.data() + front.update;
    std::fill_n(panel, front.height() * front.pivots, V{});
    for (int64_t k = front.terms, end = fronts_.list[index + 1].terms; k < end; ++k) {
      const Fronts::Term term = fronts_.terms[k];
      panel[term.place] += A[term.lower] * A[term.upper] * conductance[term.edge];
    }
    for (int j = 0; j < front.pivots; ++j) {
      V& diagonal = panel[j * front.height() + j];
      diagonal += ground[front.first + j] * (diagonal > 0 ? diagonal : L::all(1));
    }
    fronts_.for_children(
        index, [&](const Front& child) { extend_add(child, 0, child.parents_pivots, panel, front.height(), 0); });
    Panel<L>::eliminate(panel, front.pivots, front.below, update);
    fronts_.for_children(index, [&](const Front& child) {
      extend_add(child, child.parents_pivots, child.below, update, front.below, front.pivots);
    });
  }

  // Adds some columns of a child's update to the part of its parent that starts at row `offset`.
  void extend_add(const Front& child, int begin, int end, V* to, int64_t height, int offset) const {
    const int32_t* relative = fronts_.relative.data() + child.rows;
    const int64_t below = child.below;
    const V* from = updates_.data() + child.update + begin * below;
    for (int j = begin; j < end; ++j, from += below) {
      const int64_t column = (relative[j] - offset) * height - offset;
      for (int64_t i = j; i < below; ++i) to[column + relative[i]] += from[i];
    }
  }

  // A front hands what it owes the rows below to its parent, so that no two tasks write one row.
  void forward(int index, const V* factor, V* v) {
    const Front front = fronts_.list[index];
    V *own = v + front.first, *rest = updates_.data() + front.update;
    std::fill_n(rest, front.below, V{});
    fronts_.for_children(index, [&](const Front child) {
      const int32_t* relative = fronts_.relative.data() + child.rows;
      const V* from = updates_.data() + child.update;
      for (int i = 0; i < child.below; ++i)
        (i < child.parents_pivots ? own[relative[i]] : rest[relative[i] - front.pivots]) += from[i];
    });
    Panel<L>::forward(factor + front.panel, front.pivots, front.below, own, rest);
  }

  void backward(int index, const V* factor, V* v) {
    const Front front = fronts_.list[index];
    const int32_t* below = fronts_.rows.data() + front.rows;
    V* rest = updates_.data() + front.update;
    for (int i = 0; i < front.below; ++i) rest[i] = v[below[i]];
    Panel<L>::backward(factor + front.panel, front.pivots, front.below, v + front.first, rest);
  }

  const int32_t *starts_, *rows_;
  const Fronts& fronts_;
  std::vector<V> updates_;
};

}  // namespace physarum
