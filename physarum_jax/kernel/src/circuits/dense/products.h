// Products and factors of one large matrix, whose own rows fill the vectors.
#pragma once

#include <algorithm>
#include <cstring>
#include <utility>
#include <vector>

#include "lanes/lanes.h"

namespace physarum {

// By rows, which are padded with zeros to whole blocks and start on cache lines.
template <class T>
class Table {
 public:
  static constexpr int kBlock = std::max<int>(16, 2 * kVectorBytes / sizeof(T));
  static int padded(int size) { return (size + kBlock - 1) / kBlock * kBlock; }

  // An odd number of lines between rows keeps a column from crowding into a few sets of the cache.
  Table(int rows = 0, int columns = 0)
      : stride((padded(columns) / kLine | 1) * kLine), lines_(rows * stride / kLine + 1) {}

  T* operator[](int64_t row) { return lines_[0].values + row * stride; }
  const T* operator[](int64_t row) const { return lines_[0].values + row * stride; }
  void clear() { std::fill(lines_.begin(), lines_.end(), Line{}); }

  int64_t stride;

 private:
  static constexpr int kLine = 64 / sizeof(T);
  struct alignas(64) Line {
    T values[kLine];
  };
  std::vector<Line> lines_;
};

template <class T>
struct Products {
  using W = Lanes<T, kVectorBytes>;
  using V = typename W::V;
  static constexpr int kBlock = Table<T>::kBlock, kWidth = W::kWidth;

  // Entry (i, k) lies at data[i * down + k * across].
  struct Left {
    const T* data;
    int64_t down, across;
  };

  static V load(const T* from) {
    V part;
    std::memcpy(&part, from, sizeof part);
    return part;
  }
  static void store(T* to, V part) { std::memcpy(to, &part, sizeof part); }

  static T total(V v) {
    T sum = 0;
    for (int lane = 0; lane < kWidth; ++lane) sum += v[lane];
    return sum;
  }

  // The totals of as many vectors as one has lanes, which it overwrites. Each round halves their number.
  static V totals(V* sums) {
#pragma GCC unroll 4
    for (int count = kWidth / 2; count > 0; count /= 2)
#pragma GCC unroll 8
      for (int k = 0; k < count; ++k)
        sums[k] = pairs(sums[2 * k], sums[2 * k + 1], std::make_integer_sequence<int, kWidth>{});
    return sums[0];
  }
  template <int... Lane>
  static V pairs(V a, V b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, 2 * Lane...) + __builtin_shufflevector(a, b, 2 * Lane + 1 ...);
#else
    using Places = typename W::Mask;
    return __builtin_shuffle(a, b, Places{2 * Lane...}) + __builtin_shuffle(a, b, Places{2 * Lane + 1 ...});
#endif
  }

  static T greatest(const T* values, int count) {
    V most{};
    int k = 0;
    for (; k + kWidth <= count; k += kWidth) most = W::max(most, load(values + k));
    T found = 0;
    for (int lane = 0; lane < kWidth; ++lane) found = std::max(found, most[lane]);
    for (; k < count; ++k) found = std::max(found, values[k]);
    return found;
  }

  // Adds to `sums` the products of `v` with `Count` rows, for whole vectors.
  template <int Count>
  static void dots(const T* rows, int64_t stride, const T* v, int count, V* sums) {
    for (int i = 0; i < count; i += kWidth)
#pragma GCC unroll 16
      for (int k = 0; k < Count; ++k) sums[k] += load(rows + k * stride + i) * load(v + i);
  }

  // These two take whole blocks.
  static T dot(const T* a, const T* b, int count) {
    V sums[2] = {};
    for (int k = 0; k < count; k += 2 * kWidth)
      for (int j = 0; j < 2; ++j) sums[j] += load(a + k + j * kWidth) * load(b + k + j * kWidth);
    return total(sums[0] + sums[1]);
  }
  static void add(T* to, T factor, const T* from, int count) {
    for (int k = 0; k < count; k += kWidth) store(to + k, load(to + k) + factor * load(from + k));
  }

  // out += sign · left · right, for whole blocks of columns. With `lower`, tiles wholly above the
  // diagonal are left out.
  static void product(int rows, int columns, int depth, T sign, Left left, const T* right, int64_t right_stride, T* out,
                      int64_t stride, bool lower = false) {
    for (int k = 0; k < depth; k += kDeep)
      for (int j = 0; j < columns; j += 2 * kWidth) {
        auto run = [&](auto tall, int i) {
          tile<decltype(tall)::value>(std::min(kDeep, depth - k), sign,
                                      {left.data + i * left.down + k * left.across, left.down, left.across},
                                      right + k * right_stride + j, right_stride, out + i * stride + j, stride);
        };
        int i = lower ? j : 0;
        for (; i + kTall <= rows && i + kTall + 2 != rows; i += kTall) run(std::integral_constant<int, kTall>{}, i);
        for (; i + 4 <= rows; i += 4) run(std::integral_constant<int, 4>{}, i);
        for (; i < rows; ++i) run(std::integral_constant<int, 1>{}, i);
      }
  }

  // L U by blocks, with the inverses of U's diagonal blocks, for a definite matrix whose rows and
  // columns may be scaled. It needs no pivoting. A pivot that is not positive gives NaN.
  static void decompose(Table<T>& K, int size) {
    const int64_t stride = K.stride;
    for (int j = 0; j < size; j += kBlock) {
      const int next = j + kBlock;
      product(kBlock, size - j, j, -1, {K[j], stride, 1}, K[0] + j, stride, K[j] + j, stride);
      if (next < size) product(size - next, kBlock, j, -1, {K[next], stride, 1}, K[0] + j, stride, K[next] + j, stride);
      invert(K[j] + j, stride);
      for (int i = next; i < size; i += kBlock) {
        T given[kBlock][kBlock];
        for (int r = 0; r < kBlock; ++r)
          std::copy_n(K[i + r] + j, kBlock, given[r]), std::fill_n(K[i + r] + j, kBlock, T(0));
        product(kBlock, kBlock, kBlock, 1, {given[0], kBlock, 1}, K[j] + j, stride, K[i] + j, stride);
      }
    }
  }

  static void solve(const Table<T>& K, int size, T* v) {
    for (int i = kBlock; i < size; ++i) v[i] -= dot(K[i], v, i / kBlock * kBlock);
    for (int j = size - kBlock; j >= 0; j -= kBlock) {
      T rest[kBlock];
      for (int r = 0, next = j + kBlock; r < kBlock; ++r)
        rest[r] = v[j + r] - dot(K[j + r] + next, v + next, size - next);
      for (int r = 0; r < kBlock; ++r) v[j + r] = dot(K[j + r] + j, rest, kBlock);
    }
  }

 private:
  static constexpr int kTall = 6, kDeep = 192;  // twelve sums in registers, and a strip in the cache

  template <int Tall>
  static void tile(int depth, T sign, Left left, const T* right, int64_t right_stride, T* out, int64_t stride) {
    V sums[Tall][2] = {};
    for (int k = 0; k < depth; ++k, left.data += left.across, right += right_stride) {
      const V first = load(right), second = load(right + kWidth);
#pragma GCC unroll 8
      for (int r = 0; r < Tall; ++r) {
        const V factor = W::all(left.data[r * left.down]);
        sums[r][0] += factor * first, sums[r][1] += factor * second;
      }
    }
#pragma GCC unroll 8
    for (int r = 0; r < Tall; ++r) {
      T* row = out + r * stride;
      store(row, load(row) + sign * sums[r][0]);
      store(row + kWidth, load(row + kWidth) + sign * sums[r][1]);
    }
  }

  // One block, by Gauss-Jordan.
  static void invert(T* block, int64_t stride) {
    for (int j = 0; j < kBlock; ++j) {
      T* own = block + j * stride;
      const T inverse = own[j] > 0 ? 1 / own[j] : W::not_a_number();
      own[j] = 1;
      for (int k = 0; k < kBlock; k += kWidth) store(own + k, load(own + k) * inverse);
      for (int i = 0; i < kBlock; ++i)
        if (T* row = block + i * stride; i != j) add(row, -std::exchange(row[j], 0), own, kBlock);
    }
  }
};

}  // namespace physarum
