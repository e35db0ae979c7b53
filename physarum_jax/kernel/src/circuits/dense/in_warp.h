// The energy system for a dense matrix of up to 32 rows, on the threads of one warp.
//
// As in energy/cholesky.py, the rows are made orthonormal, and the factor of M = L D L^T is kept as
// L^-1 and 1 / D, so that a solve is two products. For work on rows, each thread takes one row and a
// share of the columns. Every call waits for the other threads before it reads what they wrote.
#pragma once

#include "circuits/circuit.h"

namespace physarum {

template <class L, int Rows, int Columns>
class WarpDense {
  PHYSARUM_LANES(L);
  static constexpr int kSpan = Rows > 16 ? 32 : Rows > 8 ? 16 : Rows > 4 ? 8 : 4;  // threads along the rows
  static constexpr int kShares = L::kTeam / kSpan;
  // Of a column, and of a row of the factor: twice an odd number keeps threads on different banks.
  static constexpr int kStride = ((Rows + 1) / 2 | 1) * 2;

  static PHYSARUM_INLINE int row() { return L::rank() % kSpan < Rows ? L::rank() % kSpan : 0; }
  static PHYSARUM_INLINE bool has_row() { return L::rank() < Rows; }

 public:
  struct Analysis {};
  static constexpr int m = Columns, rows = Rows;

  PHYSARUM_INLINE WarpDense(const Call<T>& call, const Analysis&) : call_(call) {}

  // A by columns, the transform to orthonormal rows, and room for one row and its overlaps.
  static constexpr int matrix_size() { return (m + rows + 1) * kStride + m + m % 2; }
  static constexpr int factor_size() { return (rows + 1) * kStride; }  // the last row holds 1 / D
  void rest_on(const V*, const V*) const {}

  PHYSARUM_INLINE void load(V* A, int, const T* values) const {
    for (int i = 0; i < rows; ++i)
      PHYSARUM_EACH(e, m) A[e * kStride + i] = values[i * m + e];
  }

  PHYSARUM_INLINE Mask prepare(V* A, V* b, V* ground) const {
    V *transform = A + m * kStride, *overlaps = transform + rows * kStride, *own = overlaps + kStride;
    Mask consistent{true};
    V size{};
    L::sync();
#pragma unroll 1
    for (int i = 0; i < rows; ++i) {
      PHYSARUM_EACH(e, m) own[e] = A[e * kStride + i];
      const V before = L::sqrt(dot<L>(own, own, m)), given = b[i];
      V after = before, supply = given, mix = T(row() == i);
#pragma unroll 1
      for (int pass = 0; pass < 2 && i > 0; ++pass) {
        multiply(A, own, overlaps);
        if (has_row() && row() >= i) overlaps[row()] = V{};
        L::sync();
        PHYSARUM_EACH(e, m) own[e] -= inner(A + e * kStride, 1, overlaps);
        supply -= inner(b, 1, overlaps), mix -= inner(transform + row(), kStride, overlaps);
        after = L::sqrt(dot<L>(own, own, m));
        if (!(after < before * call_.thresholds.cancelled)) break;
      }
      const auto found = decide::row_rank<L>(before, after, given, supply, size);
      consistent &= found.consistent, size += supply * found.scale * supply * found.scale;
      L::sync();
      PHYSARUM_EACH(e, m) A[e * kStride + i] = own[e] * found.scale;
      if (has_row()) transform[i * kStride + row()] = mix * found.scale;
      if (L::rank() == i) b[i] = supply * found.scale, ground[i] = found.scale == 0 ? T(1) : T(0);
    }
    L::sync();
    return consistent;
  }

  PHYSARUM_INLINE void restore(const V* A, const V* p, int, T* out) const {
    L::sync();
    if (has_row()) out[row()] = inner(A + m * kStride + row(), kStride, p)[0];
  }

  PHYSARUM_INLINE void multiply(const V* A, const V* v, V* out) const {
    V sum{};
    L::sync();
    for_share([&](int e) { sum += A[e * kStride + row()] * v[e]; });
    sum = L::total(sum, kSpan);
    L::sync();
    if (has_row()) out[row()] = sum;
  }

  PHYSARUM_INLINE void transpose_multiply(const V* A, const V* p, V* out) const {
    L::sync();
    PHYSARUM_EACH(e, m) out[e] = inner(A + e * kStride, 1, p);
    L::sync();
  }

  // Each thread holds a column of M, which elimination turns into that column of L^-1.
  // A pivot that is not positive gives NaN, and the step that asked for it is rejected.
  PHYSARUM_INLINE void factor(const V* A, const V* ground, const V* conductance, V* F) {
    V column[rows] = {};
    L::sync();
    for_share([&](int e) {
      const V weighted = A[e * kStride + row()] * conductance[e];
#pragma unroll
      for (int i = 0; i < rows; ++i) column[i] += weighted * A[e * kStride + i];
    });
#pragma unroll
    for (int i = 0; i < rows; ++i) {
      column[i] = L::total(column[i], kSpan);
      if (i == row()) diagonal_ = column[i];
    }
#pragma unroll
    for (int j = 0; j < rows; ++j) {
      if (has_row()) F[j * kStride + row()] = column[j];
      L::sync();
      const V pivot = F[j * kStride + j] + ground[j], inverse = pivot > 0 ? 1 / pivot : L::all(L::not_a_number());
      const V share = j == row() ? inverse : column[j] * inverse;
      if (j == row()) inverse_ = inverse;
#pragma unroll
      for (int i = j + 1; i < rows; ++i) column[i] = (j == row() ? V{} : column[i]) - F[j * kStride + i] * share;
    }
    L::sync();
#pragma unroll
    for (int j = 0; j < rows; ++j)
      if (has_row() && j <= row()) F[j * kStride + row()] = T(j == row());
    if (has_row()) F[rows * kStride + row()] = inverse_;
  }

  // The least pivot of the last factor, as a share of the largest diagonal entry of M.
  PHYSARUM_INLINE V least_pivot(const V*, const V* ground, const V*, const V*) const {
    const bool counts = has_row() && bool(ground[row()] == 0);
    return 1 / (L::greatest(counts ? inverse_ : V{}) * L::greatest(counts ? diagonal_ : V{}));
  }

  // v <- M^-1 v
  PHYSARUM_INLINE void solve(const V* F, V* v) const {
    L::sync();
    replace(v, inner(F + row() * kStride, 1, v) * F[rows * kStride + row()]);
    L::sync();
    replace(v, inner(F + row(), kStride, v));
  }

 private:
  template <class Visit>
  static PHYSARUM_INLINE void for_share(Visit visit) {
#pragma unroll 8
    for (int first = 0; first < m; first += kShares)
      if (const int e = first + L::rank() / kSpan; m % kShares == 0 || e < m) visit(e);
  }

  // In two chains, since each multiply-add waits for the one before.
  static PHYSARUM_INLINE V inner(const V* a, int stride, const V* b) {
    V sums[2] = {};
#pragma unroll
    for (int i = 0; i < rows; ++i) sums[i % 2] += a[i * stride] * b[i];
    return sums[0] + sums[1];
  }

  static PHYSARUM_INLINE void replace(V* v, V value) {
    L::sync();
    if (has_row()) v[row()] = value;
  }

  const Call<T>& call_;
  V diagonal_{}, inverse_{};  // of this thread's row, in the last factor
};

}  // namespace physarum
