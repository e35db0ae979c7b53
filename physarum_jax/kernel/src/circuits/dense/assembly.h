// Forms A diag(weights) A^T for one large matrix. The products are taken in the precision `Rough`.
#pragma once

#include "call/call.h"
#include "circuits/dense/products.h"

namespace physarum {

template <class T, class Rough>
class Assembly {
  static constexpr int kWidth = kVectorBytes / sizeof(Rough);
  static constexpr int kDeep = 120;  // columns in one pass; a tile's stay in the L1 cache
  static constexpr int kTall = 3, kWide = std::min(kWidth, kVectorBytes == 64 ? 8 : 4);
  using Full = typename Lanes<Rough, kVectorBytes>::V;
  typedef T Exact __attribute__((vector_size(kWidth * sizeof(T)), aligned(sizeof(T))));

 public:
  Assembly(const Call<T>& call, int rows) : call_(call), rows_(rows), packed_(rows / kWidth * kDeep) {}

  // Adds |scale| times the lower triangle, by columns, for the weights that have the sign of `scale`.
  void add(const Table<T>& columns, const std::vector<T>& weights, T scale, T* M, int64_t height) {
    const T sign = scale < 0 ? -1 : 1;
    for (int e = 0, m = weights.size(); e < m;) {
      int depth = 0;
      for (; e < m && depth < kDeep; ++e) {
        if (sign * weights[e] < 0 || weights[e] == 0) continue;
        const Rough root = std::sqrt(Rough(sign * weights[e]));
        const Exact* column = reinterpret_cast<const Exact*>(columns[e]);
        Full* to = packed_.data() + depth++;
        for (int i = rows_ / kWidth; i > 0; --i, to += kDeep) *to = root * __builtin_convertvector(*column++, Full);
      }
      const Pass pass{depth, scale, M, height};
      for (int end = rows_ / kWidth; depth && end > 0;) {
        call_.interrupts.check();
        if (end >= kTall) add_tiles<kTall>(end -= kTall, pass);
        else if (end == 2) add_tiles<2>(end -= 2, pass);
        else add_tiles<1>(end -= 1, pass);
      }
    }
  }

 private:
  struct Pass {
    int depth;
    T scale, *M;
    int64_t height;
  };

  // The rows of `Tall` vectors from number `first` on, from column `j` up to the diagonal.
  template <int Tall>
  void add_tiles(int first, Pass pass, int j = 0) const {
    constexpr int kColumns = Tall == 1 ? std::min(kWidth, 8) : kWide;
    for (; j < (first + 1) * kWidth; j += kColumns) add_tile<Tall, kColumns>(first, j, pass);
    if constexpr (Tall > 1) add_tiles<Tall - 1>(first + 1, pass, j);
  }

  template <int Tall, int Wide>
  void add_tile(int first, int j, Pass pass) const {
    const Full* left = packed_.data() + first * kDeep;
    const Rough* right = reinterpret_cast<const Rough*>(packed_.data() + j / kWidth * kDeep) + j % kWidth;
    Full sums[Wide][Tall] = {};
    for (int k = 0; k < pass.depth; ++k, ++left, right += kWidth) {
#pragma GCC unroll 8
      for (int w = 0; w < Wide; ++w)
#pragma GCC unroll 3
        for (int t = 0; t < Tall; ++t) sums[w][t] += left[t * kDeep] * right[w];
    }
#pragma GCC unroll 8
    for (int w = 0; w < Wide; ++w)
#pragma GCC unroll 3
      for (int t = 0; t < Tall; ++t)
        *reinterpret_cast<Exact*>(pass.M + (j + w) * pass.height + (first + t) * kWidth) +=
            pass.scale * __builtin_convertvector(sums[w][t], Exact);
  }

  const Call<T>& call_;
  const int rows_;
  std::vector<Full> packed_;
};

}  // namespace physarum
