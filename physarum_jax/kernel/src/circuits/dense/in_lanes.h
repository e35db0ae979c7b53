// The energy system for a dense matrix: orthonormal rows, and M = L D L^T.
#pragma once

#include "circuits/circuit.h"

namespace physarum {

template <class L>
class Dense {
  PHYSARUM_LANES(L);
  // Rows are stored in panels of four, so that a 4 x 4 block of M stays in registers.
  static constexpr int kPanel = 4, kStrip = 64;

 public:
  struct Analysis {};

  const int n, m, rows;

  Dense(const Call<T>& call, const Analysis&)
      : n(call.options.n), m(call.options.m), rows((n + kPanel - 1) / kPanel * kPanel), call_(call),
        scaled_(kPanel * kStrip), row_(rows), pivots_(rows) {}

  int64_t matrix_size() const { return int64_t(rows) * m + n * n; }
  int64_t factor_size() const { return rows * rows; }
  int64_t at(int i, int e) const { return (int64_t(i / kPanel) * m + e) * kPanel + i % kPanel; }

  void load(V* A, int lane, const T* values) const {
    for (int i = 0; i < n; ++i) {
      V* row = A + at(i, 0);
      for (int e = 0; e < m; ++e) row[e * kPanel][lane] = values[i * m + e];
    }
  }

  // Gram-Schmidt on the rows, as in energy/rows.py. Returns the lanes whose b is consistent.
  Mask prepare(V* A, V* b, V* ground) {
    V* transform = A + int64_t(rows) * m;
    Mask consistent = V{} == 0;
    V size{};
    for (int i = 0; i < rows; ++i) ground[i] = L::all(1);
    for (int i = 0; i < n; ++i) {
      call_.interrupts.check();
      V *row = A + at(i, 0), *mix = transform + i * n;
      for (int j = 0; j < n; ++j) mix[j] = L::all(j == i);
      const V before = norm(row), supply = b[i];
      remove_earlier(A, b, i, V{} == 0);
      V after = norm(row);
      const Mask cancelled = after < before * call_.thresholds.cancelled;
      if (L::any(cancelled)) {
        remove_earlier(A, b, i, cancelled);
        after = norm(row);
      }
      const auto rank = decide::row_rank<L>(before, after, supply, b[i], size);
      const V scale = rank.scale;
      consistent &= rank.consistent;
      for (int e = 0; e < m; ++e) row[e * kPanel] *= scale;
      for (int j = 0; j <= i; ++j) mix[j] *= scale;
      b[i] *= scale;
      size += b[i] * b[i];
      ground[i] = scale == 0 ? L::all(1) : V{};
    }
    return consistent;
  }

  void rest_on(const V*, const V*) const {}

  int place(int row) const { return row; }

  // Takes one lane's potentials back to the caller's rows.
  void restore(const V* A, const V* p, int lane, T* out) const {
    const V* transform = A + int64_t(rows) * m;
    for (int j = 0; j < n; ++j) {
      T sum = 0;
      for (int i = j; i < n; ++i) sum += transform[i * n + j][lane] * p[i][lane];
      out[j] = sum;
    }
  }

  // out = A v
  void multiply(const V* A, const V* v, V* out) const {
    for (int i = 0; i < rows; i += kPanel) {
      const V* panel = A + at(i, 0);
      V sum[kPanel] = {};
      for (int e = 0; e < m; ++e)
        for (int k = 0; k < kPanel; ++k) sum[k] += panel[e * kPanel + k] * v[e];
      for (int k = 0; k < kPanel; ++k) out[i + k] = sum[k];
    }
  }

  // out = A^T p
  void transpose_multiply(const V* A, const V* p, V* __restrict out) const {
    if (rows == 0) std::fill_n(out, m, V{});
    for (int i = 0; i < rows; i += kPanel) {
      const V* a = A + at(i, 0);
      const V p0 = p[i], p1 = p[i + 1], p2 = p[i + 2], p3 = p[i + 3];
      for (int e = 0; e < m; ++e, a += kPanel)
        out[e] = (i ? out[e] : V{}) + a[0] * p0 + a[1] * p1 + a[2] * p2 + a[3] * p3;
    }
  }

  // A pivot that is not positive makes its lane NaN, and the step that asked for it is rejected.
  void factor(const V* A, const V* ground, const V* conductance, V* __restrict M) {
    assemble(A, conductance, M);
    V* __restrict scaled = row_.data();
    V* __restrict pivots = pivots_.data();
    for (int j = 0; j < rows; ++j) {
      V* row = M + j * rows;
      V pivot = row[j] + ground[j];
      for (int k = 0; k < j; ++k) {
        scaled[k] = row[k] * pivots[k];
        pivot -= scaled[k] * row[k];
      }
      pivots[j] = pivot;
      const V inverse = pivot > 0 ? 1 / pivot : L::all(L::not_a_number());
      row[j] = inverse;
      int i = j + 1;
      for (; (rows - i) % kPanel; ++i) eliminate<1>(M + i * rows, scaled, j, inverse);
      for (; i < rows; i += kPanel) eliminate<kPanel>(M + i * rows, scaled, j, inverse);
    }
  }

  // The least pivot of a factor, as a share of the largest diagonal entry of M.
  V least_pivot(const V*, const V* ground, const V*, const V* M) {
    V inverse{}, diagonal{};
    for (int i = 0; i < n; ++i) {
      V sum = row_[i] = 1 / M[i * rows + i];
      for (int k = 0; k < i; ++k) sum += M[i * rows + k] * M[i * rows + k] * row_[k];
      inverse = ground[i] > 0 ? inverse : L::max(inverse, M[i * rows + i]);
      diagonal = ground[i] > 0 ? diagonal : L::max(diagonal, sum);
    }
    return 1 / (inverse * diagonal);
  }

  // v <- M^-1 v
  void solve(const V* M, V* __restrict v) const {
    for (int i = 1; i < n; ++i) {
      V sum = v[i];
      for (int k = 0; k < i; ++k) sum -= M[i * rows + k] * v[k];
      v[i] = sum;
    }
    for (int i = 0; i < n; ++i) v[i] *= M[i * rows + i];
    for (int i = n - 1; i > 0; --i) {
      const V known = v[i];
      for (int k = i - 1; k >= 0; --k) v[k] -= M[i * rows + k] * known;
    }
  }

 private:
  V norm(const V* row) const {
    V sum{};
    for (int e = 0; e < m; ++e) sum += row[e * kPanel] * row[e * kPanel];
    return L::sqrt(sum);
  }

  void remove_earlier(V* A, V* b, int i, Mask lanes) {
    V *row = A + at(i, 0), *transform = A + int64_t(rows) * m;
    for (int j = 0; j < i; j += kPanel) {
      const V* panel = A + at(j, 0);
      V overlap[kPanel] = {};
      for (int e = 0; e < m; ++e)
        for (int k = 0; k < kPanel; ++k) overlap[k] += panel[e * kPanel + k] * row[e * kPanel];
      for (int k = 0; k < kPanel; ++k) overlap[k] = j + k < i ? (lanes ? overlap[k] : V{}) : V{};
      for (int e = 0; e < m; ++e) {
        V value = row[e * kPanel];
        for (int k = 0; k < kPanel; ++k) value -= overlap[k] * panel[e * kPanel + k];
        row[e * kPanel] = value;
      }
      for (int k = 0; k < kPanel && j + k < i; ++k) {
        b[i] -= overlap[k] * b[j + k];
        for (int l = 0; l <= j + k; ++l) transform[i * n + l] -= overlap[k] * transform[(j + k) * n + l];
      }
    }
  }

  template <int Rows>
  void eliminate(V* block, const V* scaled, int j, V inverse) const {
    V sum[Rows];
    for (int r = 0; r < Rows; ++r) sum[r] = block[r * rows + j];
    for (int k = 0; k < j; ++k)
      for (int r = 0; r < Rows; ++r) sum[r] -= block[r * rows + k] * scaled[k];
    for (int r = 0; r < Rows; ++r) block[r * rows + j] = sum[r] * inverse;
  }

  // The lower triangle of A diag(conductance) A^T, in strips of edges that fit the L1 cache.
  void assemble(const V* A, const V* conductance, V* M) {
    for (int from = 0; from < m; from += kStrip) {
      const int count = std::min(kStrip, m - from);
      for (int i = 0; i < rows; i += kPanel) {
        diagonal_block(A + at(i, from), conductance + from, count, from > 0, M + i * rows + i);
        // Sixteen sums fit beside their operands only in AVX-512's 32 registers.
        constexpr int kColumns = sizeof(V) == 64 ? 4 : 2;
        for (int j = 0; j < i; j += kColumns) block<kColumns>(A + at(j, from), count, from > 0, M + i * rows + j);
      }
    }
  }

  // Also leaves the panel, times the conductances, in scaled_.
  void diagonal_block(const V* panel, const V* conductance, int count, bool add, V* out) {
    V sum[kPanel][kPanel] = {};
    V* __restrict scaled = scaled_.data();
    for (int e = 0; e < count; ++e, panel += kPanel, scaled += kPanel) {
#pragma GCC unroll 4
      for (int r = 0; r < kPanel; ++r) {
        const V weighted = scaled[r] = panel[r] * conductance[e];
#pragma GCC unroll 4
        for (int k = 0; k <= r; ++k) sum[r][k] += weighted * panel[k];
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < kPanel; ++r)
#pragma GCC unroll 4
      for (int k = 0; k <= r; ++k) out[r * rows + k] = sum[r][k] + (add ? out[r * rows + k] : V{});
  }

  template <int Columns>
  void block(const V* panel, int count, bool add, V* out) const {
    V sum[kPanel][Columns] = {};
    const V* scaled = scaled_.data();
    for (int e = 0; e < count; ++e, panel += kPanel, scaled += kPanel) {
#pragma GCC unroll 4
      for (int r = 0; r < kPanel; ++r)
#pragma GCC unroll 4
        for (int k = 0; k < Columns; ++k) sum[r][k] += scaled[r] * panel[k];
    }
#pragma GCC unroll 4
    for (int r = 0; r < kPanel; ++r)
#pragma GCC unroll 4
      for (int k = 0; k < Columns; ++k) out[r * rows + k] = sum[r][k] + (add ? out[r * rows + k] : V{});
  }

  const Call<T>& call_;
  std::vector<V> scaled_, row_, pivots_;
};

}  // namespace physarum
