// Dense L D L^T of one front. A panel holds the columns of L D, with 1 / D on its diagonal.
//
// A full vector holds one entry of several instances, or several rows of a lone instance. Either
// way each entry takes its products in the same order, so it rounds the same.
#pragma once

#include <algorithm>
#include <cstring>

#include "lanes/lanes.h"

namespace physarum {

template <class L>
class Panel {
  PHYSARUM_LANES(L);
  typedef T Full __attribute__((vector_size(kVectorBytes)));
  static constexpr int kRows = kVectorBytes / sizeof(V);  // in one full vector
  // A tile of 3 x 4 vectors fits in sixteen registers, and a strip of columns in the cache.
  static constexpr int kTall = 3, kWide = 4, kStrip = 48;

 public:
  // Eliminates the pivots, and writes the lower triangle of what that adds to the rows below.
  static void eliminate(V* panel, int pivots, int below, V* update) {
    const int64_t height = pivots + below;
    for (int begin = 0; begin < pivots; begin += kStrip) {
      const int end = std::min(begin + kStrip, pivots);
      V* strip = panel + begin * height;
      for (int j = begin; j < end; j += kWide) {
        const int last = std::min(j + kWide, end);
        if (j > begin) subtract<false>({strip, height, begin, j - begin, 0}, panel, j, last);
        finish(panel, height, j, last);
      }
      subtract<false>({strip, height, begin, end - begin, 0}, panel, end, pivots);
      const Source source{strip, height, begin, end - begin, pivots};
      if (begin == 0) subtract<true>(source, update, 0, below);
      else subtract<false>(source, update, 0, below);
    }
  }

  // Forward substitution: `own` becomes D^-1 L^-1 of itself, and `rest` loses its share.
  static void forward(const V* panel, int pivots, int below, V* own, V* rest) {
    int j = 0;
    for (; j + kWide <= pivots; j += kWide) forward<kWide>(panel, pivots, below, j, own, rest);
    for (; j < pivots; ++j) forward<1>(panel, pivots, below, j, own, rest);
  }

  // Back substitution, given the solution in the rows below.
  static void backward(const V* panel, int pivots, int below, V* own, const V* rest) {
    int j = pivots;
    for (; j >= kWide; j -= kWide) backward<kWide>(panel, pivots, below, j - kWide, own, rest);
    for (; j > 0; --j) backward<1>(panel, pivots, below, j - 1, own, rest);
  }

 private:
  // `count` finished columns from number `first` on. Their target starts at their row `offset`.
  struct Source {
    const V* columns;
    int64_t height;
    int first, count, offset;
  };

  template <class Part>
  static Part load(const V* from) {
    Part part;
    std::memcpy(&part, from, sizeof part);
    return part;
  }

  template <class Part>
  static void store(V* to, Part part) {
    std::memcpy(to, &part, sizeof part);
  }

  // Finishes a few columns that wait only for each other.
  static void finish(V* panel, int64_t height, int begin, int end) {
    for (int j = begin; j < end; ++j) {
      V* column = panel + j * height;
      const V inverse = column[j] = column[j] > 0 ? 1 / column[j] : L::all(L::not_a_number());
      for (int k = j + 1; k < end; ++k) {
        V* later = panel + k * height;
        const V ratio = column[k] * inverse;
        int64_t i = k;
        if constexpr (kRows > 1)
          for (; i + kRows <= height; i += kRows)
            store(later + i, load<Full>(later + i) - load<Full>(column + i) * ratio[0]);
        for (; i < height; ++i) later[i] -= column[i] * ratio;
      }
    }
  }

  // Takes the source's share from the target's columns `begin` up to `end`, from the diagonal down.
  template <bool Fresh>
  static void subtract(const Source& source, V* target, int begin, int end) {
    int j = begin;
    for (; j + kWide <= end; j += kWide) subtract<Fresh, kWide>(source, target, j);
    if (j + 2 <= end) subtract<Fresh, 2>(source, target, j), j += 2;
    if (j < end) subtract<Fresh, 1>(source, target, j);
  }

  template <bool Fresh, int Wide>
  static void subtract(const Source& source, V* target, int j) {
    V ratios[kStrip * Wide];
    for (int k = 0; k < source.count; ++k) {
      const V* column = source.columns + k * source.height;
      for (int w = 0; w < Wide; ++w) ratios[k * Wide + w] = column[source.offset + j + w] * column[source.first + k];
    }
    // Upwards, so that the last vector can run over into the upper triangle, which nothing reads.
    int64_t i = source.height - source.offset;
    target += j * i;
    for (; i - kTall * kRows >= j; i -= kTall * kRows)
      tile<Fresh, Full, kTall, Wide>(source, ratios, target, i - kTall * kRows);
    if (i - kRows > j && i >= 2 * kRows) tile<Fresh, Full, 2, Wide>(source, ratios, target, i -= 2 * kRows);
    while (i > j && i >= kRows) tile<Fresh, Full, 1, Wide>(source, ratios, target, i -= kRows);
    if constexpr (kRows > 1)
      while (i > j) tile<Fresh, V, 1, Wide>(source, ratios, target, --i);
  }

  template <bool Fresh, class Part, int Tall, int Wide>
  static void tile(const Source& source, const V* ratios, V* target, int64_t row) {
    constexpr int kStep = sizeof(Part) / sizeof(V);
    const int64_t height = source.height - source.offset;
    const V* column = source.columns + source.offset + row;
    Part sums[Wide][Tall];
    for (int w = 0; w < Wide; ++w)
      for (int t = 0; t < Tall; ++t) sums[w][t] = Fresh ? Part{} : load<Part>(target + w * height + row + t * kStep);
    for (int k = 0; k < source.count; ++k, column += source.height, ratios += Wide)
      for (int w = 0; w < Wide; ++w)
        for (int t = 0; t < Tall; ++t)
          if constexpr (kStep == 1) sums[w][t] -= column[t] * ratios[w];
          else sums[w][t] -= load<Part>(column + t * kStep) * ratios[w][0];
    for (int w = 0; w < Wide; ++w)
      for (int t = 0; t < Tall; ++t) store(target + w * height + row + t * kStep, sums[w][t]);
  }

  template <int Wide>
  static void forward(const V* panel, int pivots, int below, int j, V* own, V* rest) {
    const int64_t height = pivots + below;
    const V* columns = panel + j * height;
    V known[Wide];
    for (int w = 0; w < Wide; ++w) {
      V sum = own[j + w];
      for (int k = 0; k < w; ++k) sum -= columns[k * height + j + w] * known[k];
      own[j + w] = known[w] = sum * columns[w * height + j + w];
    }
    auto take = [&](const V* from, V* __restrict to, int count) {
      for (int i = 0; i < count; ++i)
        for (int w = 0; w < Wide; ++w) to[i] -= from[w * height + i] * known[w];
    };
    take(columns + j + Wide, own + j + Wide, pivots - j - Wide);
    take(columns + pivots, rest, below);
  }

  template <int Wide>
  static void backward(const V* panel, int pivots, int below, int j, V* own, const V* rest) {
    const int64_t height = pivots + below;
    const V* columns = panel + j * height;
    V sums[Wide] = {};
    auto add = [&](const V* from, const V* known, int count) {
      for (int i = 0; i < count; ++i)
        for (int w = 0; w < Wide; ++w) sums[w] += from[w * height + i] * known[i];
    };
    add(columns + pivots, rest, below);
    add(columns + j + Wide, own + j + Wide, pivots - j - Wide);
    for (int w = Wide - 1; w >= 0; --w) {
      const V value = own[j + w] -= sums[w] * columns[w * height + j + w];
      for (int k = 0; k < w; ++k) sums[k] += columns[k * height + j + w] * value;
    }
  }
};

}  // namespace physarum
