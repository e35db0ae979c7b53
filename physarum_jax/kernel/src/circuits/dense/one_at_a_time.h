// The energy system for one large dense matrix, whose own rows fill the vectors.
#pragma once

#include <optional>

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
  static constexpr int kMany = 4;    // columns of A in one sweep
  static constexpr int kDeep = 120;  // columns in one pass of the assembly; a tile's stay in the L1 cache
  static constexpr int kTall = 3, kWide = std::min(kWidth, kVectorBytes == 64 ? 8 : 4);

 public:
  struct Analysis {};

  const int n, m, rows;

  LoneDense(const Call<T>& call, const Analysis&)
      : n(call.options.n), m(call.options.m), rows(rounded(n, std::max(kWidth, 4))), call_(call),
        height_(rows + (rows % (8 * kLine) ? 0 : kLine)), columns_(rounded(m, kMany), rows),
        packed_(rows / kWidth * kDeep), scales_(n), asleep_(m), weights_(m), base_(height_ * rows),
        spare_(kLine * kLine) {}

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
    floor_ = nullptr;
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
    T* out = &result[0].value;
    std::fill_n(out, rows, T(0));
    for (int e = 0; e < m; e += kMany) {
      Full factors[kMany];
      for (int k = 0; k < kMany; ++k) factors[k] = W::all(e + k < m ? v[e + k][0] : 0);
      const T* column = columns_[e];
      for (int64_t i = 0, stride = columns_.stride, end = rows; i < end; i += kWidth) {
        Full sum = B::load(out + i);
        for (int k = 0; k < kMany; ++k) sum += factors[k] * B::load(column + k * stride + i);
        B::store(out + i, sum);
      }
    }
  }

  void transpose_multiply(const V*, const V* p, V* out) const {
    for (int e = 0; e < m; e += kMany) {
      Full sums[kMany] = {};
      B::template dots<kMany>(columns_[e], columns_.stride, &p[0].value, rows, sums);
      for (int k = 0; k < kMany; ++k)
        if (e + k < m) out[e + k] = B::total(sums[k]);
    }
  }

  // A column whose conductance is all floor sleeps in a matrix that the next factors start from.
  void rest_on(const V* floor, const V* inverse_c) { floor_ = floor, inverse_c_ = inverse_c; }

  void factor(const V*, const V* ground, const V* conductance, V* factor) {
    T* M = &factor[0].value;
    const T slack = call_.carried ? kSlack : L::kEpsilon;
    for (int e = 0; e < m; ++e) {
      const T least = floor_ ? (floor_[e] * inverse_c_[e])[0] : 0;
      const T share = std::abs(conductance[e][0] - least) <= slack * least ? least : 0;
      weights_[e] = share - std::exchange(asleep_[e], share);
    }
    assemble(base_.data());
    for (int e = 0; e < m; ++e) weights_[e] = asleep_[e] > 0 ? 0 : conductance[e][0];
    std::copy(base_.begin(), base_.end(), M);
    assemble(M);
    T& largest = M[height_ * rows] = 0;
    for (int i = 0; i < rows; ++i) {
      largest = std::max(largest, M[i * height_ + i]);
      M[i * height_ + i] += ground[i][0];
    }
    Panel<L>::eliminate(factor, rows, height_ - rows, spare_.data());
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
  static constexpr T kSlack = T(1e-3);  // a carried step corrects for an error in its matrix
  static constexpr T kMostGrowth = 100;

  static int rounded(int size, int unit) { return (size + unit - 1) / unit * unit; }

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

  // Adds the lower triangle of A diag(weights) A^T, by columns.
  void assemble(T* M) {
    for (const T sign : {T(1), T(-1)})
      for (int e = 0; e < m;) {
        int depth = 0;
        for (; e < m && depth < kDeep; ++e) {
          if (sign * weights_[e] < 0 || weights_[e] == 0) continue;
          const T root = std::sqrt(sign * weights_[e]), *column = columns_[e];
          Full* to = packed_.data() + depth++;
          for (int i = 0, end = rows; i < end; i += kWidth, to += kDeep) *to = root * B::load(column + i);
        }
        for (int end = rows / kWidth; depth && end > 0;) {
          call_.interrupts.check();
          if (end >= kTall) add_tiles<kTall>(end -= kTall, depth, sign, M);
          else if (end == 2) add_tiles<2>(end -= 2, depth, sign, M);
          else add_tiles<1>(end -= 1, depth, sign, M);
        }
      }
  }

  // The rows of `Tall` vectors from number `first` on, from column `j` up to the diagonal.
  template <int Tall>
  void add_tiles(int first, int depth, T sign, T* M, int j = 0) const {
    for (; j < (first + 1) * kWidth; j += kWide)
      add_tile<Tall>(packed_.data() + first * kDeep, j, depth, sign, M + first * kWidth);
    if constexpr (Tall > 1) add_tiles<Tall - 1>(first + 1, depth, sign, M, j);
  }

  template <int Tall>
  void add_tile(const Full* left, int j, int depth, T sign, T* M) const {
    const T* right = reinterpret_cast<const T*>(packed_.data() + j / kWidth * kDeep) + j % kWidth;
    Full sums[kWide][Tall] = {};
    for (int k = 0; k < depth; ++k, ++left, right += kWidth) {
#pragma GCC unroll 8
      for (int w = 0; w < kWide; ++w)
#pragma GCC unroll 3
        for (int t = 0; t < Tall; ++t) sums[w][t] += left[t * kDeep] * right[w];
    }
#pragma GCC unroll 8
    for (int w = 0; w < kWide; ++w)
#pragma GCC unroll 3
      for (int t = 0; t < Tall; ++t) {
        T* to = M + (j + w) * height_ + t * kWidth;
        B::store(to, B::load(to) + sign * sums[w][t]);
      }
  }

  const Call<T>& call_;
  const int64_t height_;  // of a column of M. Rows of zeros keep it off a large power of two.
  Table<T> columns_;
  std::vector<Full> packed_;
  std::vector<T> scales_, asleep_, weights_, base_;
  std::vector<V> spare_, orthonormal_;
  std::optional<Dense<L>> dense_;
  const T* given_ = nullptr;
  const V *floor_ = nullptr, *inverse_c_ = nullptr;
};

}  // namespace physarum
