// The energy system for a sparse matrix whose rows already stand in elimination order.
#pragma once

#include "call.h"
#include "lanes.h"

namespace physarum {

template <class L>
class Sparse {
  PHYSARUM_LANES(L);

 public:
  // The pattern of L, worked out once and shared by every thread, member and step.
  struct Analysis {
    struct Term { int32_t left, right, edge; };        // one product in M = A diag(w) A^T
    struct Entry { int32_t column; int64_t position; };  // one entry of a row of L
    std::vector<std::vector<Term>> terms;
    std::vector<std::vector<Entry>> entries;
    std::vector<int64_t> starts;
    std::vector<int32_t> rows;

    explicit Analysis(const Call<T>& call) : terms(call.options.n), entries(call.options.n) {
      const int n = call.options.n;
      for (int e = 0; e < call.options.m; ++e)
        for (int left = call.column_starts[e]; left < call.column_starts[e + 1]; ++left)
          for (int right = call.column_starts[e]; right < call.column_starts[e + 1]; ++right)
            if (call.rows[right] <= call.rows[left])
              terms[call.rows[left]].push_back({left, right, e});
      // Row i of L is the set of nodes between its terms and i in the elimination tree.
      std::vector<int32_t> parent(n, -1), seen(n, -1);
      starts.assign(n + 1, 0);
      for (int i = 0; i < n; ++i) {
        seen[i] = i;
        for (const Term& term : terms[i])
          for (int j = call.rows[term.right]; seen[j] != i; j = parent[j]) {
            if (parent[j] < 0) parent[j] = i;
            seen[j] = i;
            entries[i].push_back({j, starts[j + 1]++});
          }
        std::sort(entries[i].begin(), entries[i].end(),
                  [](const Entry& a, const Entry& b) { return a.column < b.column; });
      }
      for (int j = 0; j < n; ++j) starts[j + 1] += starts[j];
      rows.resize(starts[n]);
      for (int i = 0; i < n; ++i)
        for (Entry& entry : entries[i]) rows[entry.position += starts[entry.column]] = i;
    }
  };

  const int n, m, rows;

  Sparse(const Call<T>& call, const Analysis& analysis)
      : n(call.options.n), m(call.options.m), rows(n), starts_(call.column_starts),
        rows_(call.rows), pattern_(analysis), work_(n) {}

  int64_t matrix_size() const { return starts_[m]; }
  int64_t factor_size() const { return n + pattern_.starts[n]; }

  void load(V* A, int lane, const T* values) const {
    for (int k = 0; k < starts_[m]; ++k) A[k][lane] = values[k];
  }

  // The caller has grounded the dependent rows, and the rows keep their basis.
  Mask prepare(V*, V*, V*) const { return V{} == 0; }

  void restore(const V*, const V* p, int lane, T* out) const {
    for (int i = 0; i < n; ++i) out[i] = p[i][lane];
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

  // Row by row: the inverse pivots come first in `factor`, then the columns of L.
  void factor(const V* A, const V* ground, const V* conductance, V* factor) {
    V *__restrict work = work_.data(), *__restrict lower = factor + n;
    const int32_t* below = pattern_.rows.data();
    for (int i = 0; i < n; ++i) {
      for (const auto& term : pattern_.terms[i])
        work[rows_[term.right]] += A[term.left] * A[term.right] * conductance[term.edge];
      V pivot = work[i] + ground[i] * (work[i] > 0 ? work[i] : L::all(1));
      work[i] = V{};
      for (const auto& entry : pattern_.entries[i]) {
        const V value = work[entry.column];
        work[entry.column] = V{};
#pragma GCC unroll 4
        for (int64_t k = pattern_.starts[entry.column]; k < entry.position; ++k)
          work[below[k]] -= lower[k] * value;
        lower[entry.position] = value * factor[entry.column];
        pivot -= lower[entry.position] * value;
      }
      factor[i] = pivot > 0 ? 1 / pivot : L::all(L::kNaN);
    }
  }

  void solve(const V* factor, V* v) const {
    const V* lower = factor + n;
    const int32_t* below = pattern_.rows.data();
    const int64_t* starts = pattern_.starts.data();
    for (int j = 0; j < n; ++j) {
      const V known = v[j];
      for (int64_t k = starts[j]; k < starts[j + 1]; ++k) v[below[k]] -= lower[k] * known;
    }
    for (int j = n - 1; j >= 0; --j) {
      V sum = v[j] * factor[j];
      for (int64_t k = starts[j]; k < starts[j + 1]; ++k) sum -= lower[k] * v[below[k]];
      v[j] = sum;
    }
  }

 private:
  const int32_t *starts_, *rows_;
  const Analysis& pattern_;
  std::vector<V> work_;
};

}  // namespace physarum
