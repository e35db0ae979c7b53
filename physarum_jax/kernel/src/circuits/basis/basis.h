// The energy system in a basis of the widest edges, as energy/basis.py defines it.
//
// Each row is the balance of one basic edge over that edge's own conductance. So only ratios of
// conductances appear, and the system stays well conditioned however far they spread.
#pragma once

#include "circuits/circuit.h"

namespace physarum {

template <class L>
class Basis {
  PHYSARUM_LANES(L);
  static constexpr int kBlock = 2, kWide = 4;  // a tile of K

  // K = (T∘R∘κ) T^T as L U, with the scaled tableau T∘R.
  struct Factor {
    std::vector<V> scaled, K, exponent;
  };

 public:
  struct Analysis {};
  static constexpr bool kPlain = false;

  const int n, m, rows;

  Basis(const Call<T>& call, const Analysis&, Memory<L>&)
      : n(call.options.n), m(call.options.m), rows((n + kWide - 1) / kWide * kWide), call_(call), width_(m + 1 + n),
        work_(int64_t(rows) * width_), sizes_(int64_t(rows) * (m + 1)), pivot_row_(width_), pivot_sizes_(m + 1),
        log_conductance_(m), mantissa_(m), exponent_(m), edges_(kBlock * m), nodes_(rows), open_(rows), column_(rows) {
    for (Factor* factor : {&factor_, &shifted_})
      *factor = {std::vector<V>(int64_t(rows) * m), std::vector<V>(rows * rows), std::vector<V>(rows)};
  }

  // A, the tableau [T | β | B^-1], each row's basic edge, and ln c.
  int64_t matrix_size() const { return int64_t(n) * m + int64_t(rows) * (width_ + 1) + m; }

  void load(Group<L>& g, int lane, const T* values) const {
    if (!call_.options.sparse)
      for (int64_t k = 0; k < int64_t(n) * m; ++k) g.A[k][lane] = values[k];
    else
      for (int e = 0; e < m; ++e)
        for (int k = call_.column_starts[e]; k < call_.column_starts[e + 1]; ++k)
          g.A[int64_t(call_.rows[k]) * m + e][lane] = values[k];
  }

  Mask prepare(Group<L>& g) {
    for (int e = 0; e < m; ++e) log_c(g)[e] = L::log(g.c[e]), edges_[e] = V{};
    rebase(g, edges_.data(), V{} == 0);
    return consistent_;
  }

  int place(int row) const { return row; }

  void restore(const Group<L>&, const V* p, int lane, T* out) const {
    for (int i = 0; i < n; ++i) out[i] = p[i][lane];
  }

  void multiply(const Group<L>& g, const V* v, V* out) const {
    for (int i = 0; i < rows; ++i) out[i] = i < n ? dot(g.A + int64_t(i) * m, v) : V{};
  }

  void evaluate(const Group<L>& g, const State<L>& at) { factor(g, at), supply(g, at); }

  void factor(const Group<L>& g, const State<L>& at) {
    weigh(g, at.u, factor_);
    for (int e = 0; e < m; ++e) at.grown[e] = mantissa_[e] * g.c[e] * L::pow2(exponent_[e]);
    assemble(g, nullptr, factor_);
    strain_ = V{};
    for (int i = 0; i < n; ++i) strain_ = L::max(strain_, factor_.K[i * rows + i]);
    decompose(factor_.K.data());
  }

  void supply(const Group<L>& g, const State<L>& at) {
    const V lost = strain_ < call_.thresholds.most_strain ? V{} : L::all(L::not_a_number());
    for (int i = 0; i < n; ++i) nodes_[i] = row(g, i)[m] * L::pow2(-factor_.exponent[i]) + lost;
    solve(factor_.K.data(), nodes_.data());
    combine_rows(row(g, 0), width_, m, at.slope);
    for (int e = 0; e < m; ++e) at.slope[e] *= g.inverse_c[e];
    combine_rows(row(g, 0) + m + 1, width_, n, at.potential);
  }

  Mask strained(const Group<L>&) const { return ~(strain_ < call_.thresholds.rebase_strain); }

  // Gauss-Jordan elimination from A afresh, each time on the entry of most weight.
  void rebase(const Group<L>& g, const V* u, Mask lanes) {
    for (int e = 0; e < m; ++e) log_conductance_[e] = u[e] - log_c(g)[e];
    equilibrate(g);
    for (int i = 0; i < rows; ++i) basic(g)[i] = lanes ? L::all(-1) : basic(g)[i];
    for (int round = 0; round < n; ++round) pivot(g, lanes);
    V unmet{}, largest{};
    for (int i = 0; i < n; ++i) {
      unmet = L::max(unmet, L::abs(work_[i * width_ + m]) * open_[i]);
      largest = L::max(largest, sizes_[i * int64_t(m + 1) + m]);
    }
    consistent_ = unmet <= call_.thresholds.consistency * largest;
    for (int i = 0; i < n; ++i) {
      V *from = &work_[i * width_], *to = row(g, i);
      // A mismatch in b that the dependent rows tolerate must not keep a dead edge alive.
      from[m] = L::abs(from[m]) <= 2 * unmet ? V{} : from[m];
      for (int k = 0; k < width_; ++k) to[k] = lanes ? from[k] * (1 - open_[i]) : to[k];
    }
  }

  void factor_shifted(const Group<L>& g, const State<L>& at, const V* gain, V scale) {
    weigh(g, at.u, shifted_);
    for (int e = 0; e < m; ++e) mantissa_[e] = 1 + scale * gain[e] * at.slope[e];
    assemble(g, mantissa_.data(), shifted_);
    decompose(shifted_.K.data());
  }

  void respond(const Group<L>& g, const State<L>& at, const V* v, bool shifted, V* drops) {
    const Factor& factor = shifted ? shifted_ : factor_;
    for (int e = 0; e < m; ++e) drops[e] = g.c[e] * at.slope[e] * v[e];
    for (int i = 0; i < n; ++i) nodes_[i] = dot(&factor.scaled[int64_t(i) * m], drops);
    solve(factor.K.data(), nodes_.data());
    combine_rows(row(g, 0), width_, m, drops);
  }

  // The transpose of `respond`. A potential across dead edges is capped, or it would overflow.
  void pull_back(const Group<L>& g, const State<L>&, const V* currents, V* z, V* flows) {
    const V* K = shifted_.K.data();
    for (int i = 0; i < n; ++i) {
      V sum = dot(row(g, i), currents);
      for (int k = 0; k < i; ++k) sum -= K[k * rows + i] * nodes_[k];
      nodes_[i] = sum * K[i * rows + i];
    }
    for (int i = n - 1; i >= 0; --i)
      for (int k = 0; k < i; ++k) nodes_[k] -= K[i * rows + k] * nodes_[i];
    combine_rows(shifted_.scaled.data(), m, m, flows);
    const V most = L::all(call_.thresholds.most_resistance / L::kLn2);
    for (int i = 0; i < n; ++i) nodes_[i] *= L::pow2(L::min(-shifted_.exponent[i], L::round(most)));
    combine_rows(row(g, 0) + m + 1, width_, n, z);
  }

 private:
  V* row(const Group<L>& g, int i) const { return g.A + int64_t(n) * m + i * width_; }
  V* basic(const Group<L>& g) const { return row(g, rows); }  // -1 in a dependent row
  V* log_c(const Group<L>& g) const { return basic(g) + rows; }

  V dot(const V* a, const V* b) const {
    V sums[2] = {};
    for (int e = 0; e + 1 < m; e += 2) sums[0] += a[e] * b[e], sums[1] += a[e + 1] * b[e + 1];
    return sums[0] + sums[1] + (m % 2 ? a[m - 1] * b[m - 1] : V{});
  }

  // out = the sum of the rows, each times its entry of nodes_.
  void combine_rows(const V* first, int64_t stride, int count, V* __restrict out) const {
    std::fill_n(out, count, V{});
    for (int i = 0; i < n; ++i, first += stride) {
      const V weight = nodes_[i];
      for (int k = 0; k < count; ++k) out[k] += first[k] * weight;
    }
  }

  // Each conductance as a mantissa and an exponent, and the tableau scaled by their ratios.
  void weigh(const Group<L>& g, const V* u, Factor& factor) {
    for (int e = 0; e < m; ++e) {
      const V log = u[e] - log_c(g)[e];
      exponent_[e] = L::round(log * (1 / L::kLn2));
      mantissa_[e] = L::exp(L::remainder(log, exponent_[e]));
    }
    for (int i = 0; i < n; ++i) {
      V own{};
      for (int lane = 0; lane < L::kWidth; ++lane) own[lane] = exponent_[std::max(int(basic(g)[i][lane]), 0)][lane];
      factor.exponent[i] = own;
      const V* from = row(g, i);
      V* __restrict to = &factor.scaled[int64_t(i) * m];
      for (int e = 0; e < m; ++e) to[e] = from[e] * mantissa_[e] * L::pow2(exponent_[e] - own);
    }
  }

  void assemble(const Group<L>& g, const V* multiplier, Factor& factor) {
    for (int i = 0; i < n; i += kBlock) {
      const V* left = &factor.scaled[int64_t(i) * m];
      if (multiplier) {
        for (int r = 0; r < kBlock; ++r)
          for (int e = 0; e < m; ++e) edges_[r * m + e] = left[r * m + e] * multiplier[e];
        left = edges_.data();
      }
      for (int j = 0; j < n; j += kWide) tile(left, row(g, j), &factor.K[i * rows + j]);
    }
    for (int i = 0; i < n; ++i) factor.K[i * rows + i] += basic(g)[i] < 0 ? L::all(1) : V{};
  }

  void tile(const V* left, const V* right, V* out) const {
    V sums[kBlock][kWide] = {};
    for (int e = 0; e < m; ++e)
#pragma GCC unroll 4
      for (int k = 0; k < kWide; ++k)
#pragma GCC unroll 2
        for (int r = 0; r < kBlock; ++r) sums[r][k] += left[r * m + e] * right[k * width_ + e];
    for (int r = 0; r < kBlock; ++r)
      for (int k = 0; k < kWide; ++k) out[r * rows + k] = sums[r][k];
  }

  // K is a definite matrix with its rows scaled, so it needs no pivoting. U keeps 1 / its diagonal.
  void decompose(V* K) const {
    for (int j = 0; j < n; ++j) {
      V* top = K + j * rows;
      const V inverse = top[j] = top[j] > 0 ? 1 / top[j] : L::all(L::not_a_number());
      for (int i = j + 1; i < n; ++i) {
        V* __restrict below = K + i * rows;
        const V ratio = below[j] *= inverse;
        for (int k = j + 1; k < n; ++k) below[k] -= ratio * top[k];
      }
    }
  }

  void solve(const V* K, V* __restrict v) const {
    for (int i = 1; i < n; ++i)
      for (int k = 0; k < i; ++k) v[i] -= K[i * rows + k] * v[k];
    for (int i = n - 1; i >= 0; --i) {
      for (int k = i + 1; k < n; ++k) v[i] -= K[i * rows + k] * v[k];
      v[i] *= K[i * rows + i];
    }
  }

  // work_ = [A | b | I], with each row scaled by a power of two.
  void equilibrate(const Group<L>& g) {
    for (int i = 0; i < n; ++i) {
      const V* given = g.A + int64_t(i) * m;
      V largest{}, *to = &work_[i * width_];
      for (int e = 0; e < m; ++e) largest = L::max(largest, L::abs(given[e]));
      const V scale = largest > 0 ? L::pow2(-L::round(L::log(largest) * (1 / L::kLn2))) : L::all(1);
      for (int e = 0; e <= m; ++e) {
        to[e] = (e < m ? given[e] : g.b[i]) * scale;
        sizes_[i * int64_t(m + 1) + e] = L::abs(to[e]);
      }
      for (int j = 0; j < n; ++j) to[m + 1 + j] = j == i ? scale : V{};
      open_[i] = L::all(1);
    }
  }

  void pivot(const Group<L>& g, Mask lanes) {
    V best = L::all(-L::infinity()), edge{}, chosen = L::all(-1), value{};
    for (int e = 0; e < m; ++e) {
      V largest{};
      for (int i = 0; i < n; ++i) largest = L::max(largest, L::abs(work_[i * width_ + e]) * open_[i]);
      const V weight = log_conductance_[e] + 2 * L::log(largest);
      const Mask better = (largest > 0) & (weight > best);
      best = better ? weight : best, edge = better ? L::all(e) : edge;
    }
    for (int i = 0; i < n; ++i) {
      for (int lane = 0; lane < L::kWidth; ++lane) column_[i][lane] = work_[i * width_ + int(edge[lane])][lane];
      const Mask better = L::abs(column_[i]) * open_[i] > L::abs(value);
      value = better ? column_[i] : value, chosen = better ? L::all(i) : chosen;
    }
    for (int lane = 0; lane < L::kWidth; ++lane) {
      const int64_t i = std::max(int(chosen[lane]), 0);
      for (int k = 0; k < width_; ++k) pivot_row_[k][lane] = work_[i * width_ + k][lane];
      for (int k = 0; k <= m; ++k) pivot_sizes_[k][lane] = sizes_[i * (m + 1) + k][lane];
    }
    const Mask found = chosen >= 0;
    for (int k = 0; k < width_; ++k) pivot_row_[k] = found ? pivot_row_[k] / value : V{};
    for (int k = 0; k <= m; ++k) pivot_sizes_[k] = found ? pivot_sizes_[k] / L::abs(value) : V{};

    for (int i = 0; i < n; ++i) {
      const Mask own = chosen == T(i);
      const V kept = own ? V{} : L::all(1), ratio = own ? L::all(-1) : column_[i];
      V* __restrict entries = &work_[i * width_], * __restrict sizes = &sizes_[i * int64_t(m + 1)];
      for (int k = 0; k <= m; ++k) {
        const V entry = entries[k] * kept - ratio * pivot_row_[k];
        const V size = L::max(sizes[k] * kept, L::abs(ratio) * pivot_sizes_[k]);
        // A rounding error in place of a zero would join parts that only dead edges connect.
        const Mask cancelled = L::abs(entry) <= call_.thresholds.rank * size;
        entries[k] = cancelled ? V{} : entry, sizes[k] = cancelled ? V{} : size;
      }
      for (int k = m + 1; k < width_; ++k) entries[k] = entries[k] * kept - ratio * pivot_row_[k];
      open_[i] *= kept;
      basic(g)[i] = (own & lanes) ? edge : basic(g)[i];
    }
  }

  const Call<T>& call_;
  const int64_t width_;
  std::vector<V> work_, sizes_, pivot_row_, pivot_sizes_, log_conductance_, mantissa_, exponent_;
  std::vector<V> edges_, nodes_, open_, column_;
  Factor factor_, shifted_;
  V strain_{};
  Mask consistent_{};
};

}  // namespace physarum
