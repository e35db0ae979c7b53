// The energy system for one large dense matrix, whose own rows fill the vectors.
#pragma once

#include <optional>

#include "circuits/dense/assembly.h"
#include "circuits/dense/in_lanes.h"
#include "circuits/dense/panel.h"
#include "circuits/dense/products.h"
#include "lanes/lone.h"

namespace physarum {

// It holds one instance at a time, so the matrix lies here and the group has only a checksum.
template <class T>
class LoneDense {
  using L = Lone<T>;
  using V = typename L::V;
  using Mask = typename L::Mask;
  using B = Products<T>;
  using W = typename B::W;
  using Full = typename W::V;
  static constexpr int kWidth = W::kWidth, kLine = 64 / sizeof(T);
  static constexpr int kMany = std::max(8, kWidth);  // columns of A in one sweep

 public:
  struct Analysis {};

  const int n, m, rows;

  LoneDense(const Call<T>& call, const Analysis&)
      : n(call.options.n), m(call.options.m), rows(rounded(n, std::max(kVectorBytes / 4, 4))), call_(call),
        height_(rows + (rows % (8 * kLine) ? 0 : kLine)), columns_(rounded(m, kMany), rows), exact_(call, rows),
        rough_(call, rows), scales_(n), asleep_(m), weights_(m), base_(height_ * rows), spare_(kLine * kLine) {}

  int64_t matrix_size() const { return 1; }
  int64_t factor_size() const { return height_ * rows + 1; }  // the last is M's largest diagonal entry
  int place(int row) const { return row; }

  void load(V* checksum, int, const T* values) {
    given_ = values;
    for (int i = 0; i < n; ++i) {
      const T* row = values + int64_t(i) * m;
      Full squares{};
      int e = 0;
      for (; e + kWidth <= m; e += kWidth) squares += B::load(row + e) * B::load(row + e);
      T sum = B::total(squares);
      for (; e < m; ++e) sum += row[e] * row[e];
      *checksum += sum * 0, scales_[i] = 1 / std::sqrt(sum);
    }
    for (int from = 0; from < n; from += kLine)
      for (int e = 0; e < m; ++e)
        for (int i = from, end = std::min(from + kLine, n); i < end; ++i)
          columns_[e][i] = values[int64_t(i) * m + e] * scales_[i];
  }

  // Rows that are far from dependent are only scaled. Any others are made orthonormal.
  Mask prepare(V*, V* b, V* ground) {
    std::fill(asleep_.begin(), asleep_.end(), T(0)), std::fill(base_.begin(), base_.end(), T(0));
    floor_ = nullptr, resolution_ = 0;
    for (int i = 0; i < rows; ++i) ground[i] = T(i >= n);
    if (well_conditioned(ground)) {
      dense_.reset();
      for (int i = 0; i < n; ++i) b[i] *= scales_[i];
      return {true};
    }
    dense_.emplace(call_, typename Dense<L>::Analysis{});
    orthonormal_.assign(dense_->matrix_size(), V{});
    dense_->load(orthonormal_.data(), 0, given_);
    const Mask consistent = dense_->prepare(orthonormal_.data(), b, ground);
    for (int e = 0; e < m; ++e)
      for (int i = 0; i < n; ++i) columns_[e][i] = orthonormal_[dense_->at(i, e)][0];
    return consistent;
  }

  void restore(const V*, const V* p, int, T* out) const {
    if (dense_) return dense_->restore(orthonormal_.data(), p, 0, out);
    for (int i = 0; i < n; ++i) out[i] = p[i][0] * scales_[i];
  }

  void multiply(const V*, const V* v, V* result) const {
    int i = 0;
    for (; i + 8 * kWidth <= rows; i += 8 * kWidth) multiply_rows<8>(i, v, &result[0].value);
    for (; i + 4 * kWidth <= rows; i += 4 * kWidth) multiply_rows<4>(i, v, &result[0].value);
    for (; i < rows; i += kWidth) multiply_rows<1>(i, v, &result[0].value);
  }

  void transpose_multiply(const V*, const V* p, V* out) const {
    for (int e = 0; e < m; e += kMany) {
      Full sums[kMany] = {};
      B::template dots<kMany>(columns_[e], columns_.stride, &p[0].value, rows, sums);
      for (int first = 0; first < kMany; first += kWidth) {
        const Full found = B::totals(sums + first);
        if (e + first + kWidth <= m) B::store(&out[e + first].value, found);
        else
          for (int k = e + first; k < m; ++k) out[k] = found[k - e - first];
      }
    }
  }

  // A column whose conductance is all floor sleeps in a matrix that the next factors start from.
  void rest_on(const V* floor, const V* inverse_c) { floor_ = floor, inverse_c_ = inverse_c; }

  void factor(const V*, const V* ground, const V* conductance, V* factor) {
    T* M = &factor[0].value;
    const T widest = B::greatest(&conductance[0].value, m);
    if (!(call_.carried && factor_roughly(ground, conductance, widest, M))) factor_exactly(ground, conductance, M);
    resolution_ = least_pivot(nullptr, ground, nullptr, factor)[0] * M[height_ * rows] / widest;
  }

  // As in in_lanes.h.
  V least_pivot(const V*, const V* ground, const V*, const V* M) const {
    V inverse{};
    for (int i = 0; i < n; ++i) inverse = ground[i] > 0 ? inverse : L::max(inverse, M[i * height_ + i]);
    return 1 / (inverse * M[height_ * rows]);
  }

  // Within a block of columns one entry follows another; below it, whole vectors go at once.
  void solve(const V* factor, V* values) const {
    const T* M = &factor[0].value;
    T* v = &values[0].value;
    const int64_t height = height_, end = rows;
    for (int j = 0; j < end; j += kWidth) {
      const T* block = M + j * height;
      T known[kWidth];
      for (int k = 0; k < kWidth; ++k) {
        T sum = v[j + k];
        for (int l = 0; l < k; ++l) sum -= block[l * height + j + k] * known[l];
        v[j + k] = known[k] = sum * block[k * height + j + k];
      }
      for (int i = j + kWidth; i < end; i += kWidth) {
        Full sum = B::load(v + i);
        for (int k = 0; k < kWidth; ++k) sum -= known[k] * B::load(block + k * height + i);
        B::store(v + i, sum);
      }
    }
    for (int j = end - kWidth; j >= 0; j -= kWidth) {
      const T* block = M + j * height + j;
      Full sums[kWidth] = {};
      B::template dots<kWidth>(block + kWidth, height, v + j + kWidth, end - j - kWidth, sums);
      for (int k = kWidth - 1; k >= 0; --k) {
        T sum = B::total(sums[k]);
        for (int l = kWidth - 1; l > k; --l) sum += block[k * height + l] * v[j + l];
        v[j + k] -= sum * block[k * height + k];
      }
    }
  }

 private:
  static constexpr T kSlack = T(1e-3);     // a carried step corrects for an error in its matrix
  static constexpr T kRounding = T(1e-7);  // of float32
  static constexpr T kMostFall = 1000;     // a column that is left out is at least this far below each pivot
  static constexpr T kMostGrowth = 100;

  static int rounded(int size, int unit) { return (size + unit - 1) / unit * unit; }

  template <int Count>
  void multiply_rows(int first, const V* v, T* out) const {
    Full sums[Count] = {};
    const T* column = columns_[0] + first;
    for (int64_t e = 0, end = m, stride = columns_.stride; e < end; ++e, column += stride)
#pragma GCC unroll 8
      for (int k = 0; k < Count; ++k) sums[k] += v[e][0] * B::load(column + k * kWidth);
    for (int k = 0; k < Count; ++k) B::store(out + first + k * kWidth, sums[k]);
  }

  void factor_exactly(const V* ground, const V* conductance, T* M) {
    const T slack = call_.carried ? kSlack : L::kEpsilon;
    for (int e = 0; e < m; ++e) {
      const T least = floor_ ? (floor_[e] * inverse_c_[e])[0] : 0;
      const T share = std::abs(conductance[e][0] - least) <= slack * least ? least : 0;
      weights_[e] = share - std::exchange(asleep_[e], share);
    }
    for (const T sign : {T(1), T(-1)}) exact_.add(columns_, weights_, sign, base_.data(), height_);
    for (int e = 0; e < m; ++e) weights_[e] = asleep_[e] > 0 ? 0 : conductance[e][0];
    std::copy(base_.begin(), base_.end(), M);
    for (const T sign : {T(1), T(-1)}) exact_.add(columns_, weights_, sign, M, height_);
    eliminate(ground, M);
  }

  // Without the columns that are too narrow to matter, and in float32 if M is well conditioned. The
  // last factor tells what is worth trying, and the new pivots whether the error was within the slack.
  bool factor_roughly(const V* ground, const V* conductance, T widest, T* M) {
    if (!(resolution_ > call_.thresholds.least_pivot)) return false;
    // The least eigenvalue can lie n times below the least pivot.
    const T narrow = kSlack * kSlack * resolution_ * widest, least_for_floats = n * kRounding / kSlack;
    const bool in_floats = resolution_ > 2 * least_for_floats;
    for (int e = 0; e < m; ++e) weights_[e] = std::abs(conductance[e][0]) <= narrow ? 0 : conductance[e][0] / widest;
    std::fill_n(M, height_ * rows, T(0));
    for (const T scale : {widest, -widest})
      if (in_floats) rough_.add(columns_, weights_, scale, M, height_);
      else exact_.add(columns_, weights_, scale, M, height_);
    eliminate(ground, M);
    const T pivot = least_pivot(nullptr, ground, nullptr, reinterpret_cast<V*>(M))[0] * M[height_ * rows];
    return pivot > narrow * kMostFall && !(in_floats && pivot < least_for_floats * widest);
  }

  void eliminate(const V* ground, T* M) {
    T& largest = M[height_ * rows] = 0;
    for (int i = 0; i < rows; ++i) {
      largest = std::max(largest, M[i * height_ + i]);
      M[i * height_ + i] += ground[i][0];
    }
    Panel<L>::eliminate(reinterpret_cast<V*>(M), rows, height_ - rows, spare_.data());
  }

  // By inverse iteration on A A^T, whose diagonal is 1.
  bool well_conditioned(const V* ground) {
    std::vector<V> gram(factor_size()), v(rows);
    factor(nullptr, ground, std::vector<V>(m, T(1)).data(), gram.data());
    for (int i = 0; i < n; ++i) v[i] = scattered<T>(i);
    for (int round = 0; round < 3; ++round) {
      solve(gram.data(), v.data());
      for (V& entry : v) entry /= kMostGrowth;
    }
    return std::all_of(v.begin(), v.end(), [](V entry) { return std::abs(entry[0]) < 1; });
  }

  const Call<T>& call_;
  const int64_t height_;  // of a column of M. Rows of zeros keep it off a large power of two.
  Table<T> columns_;
  Assembly<T, T> exact_;
  Assembly<T, float> rough_;
  T resolution_ = 0;  // the last factor's least pivot, as a share of the largest weight
  std::vector<T> scales_, asleep_, weights_, base_;
  std::vector<V> spare_, orthonormal_;
  std::optional<Dense<L>> dense_;
  const T* given_ = nullptr;
  const V *floor_ = nullptr, *inverse_c_ = nullptr;
};

}  // namespace physarum
