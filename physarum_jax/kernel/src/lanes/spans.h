// A loop over neighbouring values, in which a lone instance takes as many as fill a vector.
#pragma once

#include <cstring>

#include "lanes/lanes.h"

#ifdef __AVX512F__
#include <immintrin.h>
#endif

namespace physarum {

// Values of the lanes type L, taken as one value of P.
template <class L, class P>
struct Span : P {
  static typename P::V each(typename L::V value) {
    if constexpr (std::is_same_v<P, L>) return value;
    else return P::all(value[0]);
  }

  static typename P::V read(const typename L::V* from) {
    typename P::V part;
    std::memcpy(static_cast<void*>(&part), from, sizeof part);
    return part;
  }

  static void write(typename L::V* to, typename P::V part) { std::memcpy(static_cast<void*>(to), &part, sizeof part); }
};

#ifdef __AVX512F__
// Fewer values than fill a vector.
template <class L, class P>
struct ShortSpan : Span<L, P> {
  unsigned mask;

  typename P::V read(const typename L::V* from) const {
    if constexpr (P::kDouble) return _mm512_maskz_loadu_pd(mask, from);
    else return _mm512_maskz_loadu_ps(mask, from);
  }

  void write(typename L::V* to, typename P::V part) const {
    if constexpr (P::kDouble) _mm512_mask_storeu_pd(to, mask, part);
    else _mm512_mask_storeu_ps(to, mask, part);
  }
};
#endif

// Calls visit(span, k) for spans that start at k and together cover 0 up to `count`.
template <class L, class Visit>
__attribute__((always_inline)) inline void spans(int count, Visit visit) {
  using Wide = Lanes<typename L::T, kVectorBytes>;
  int k = 0;
  if constexpr (L::kWidth == 1) {
    for (; k + Wide::kWidth <= count; k += Wide::kWidth) visit(Span<L, Wide>{}, k);
#ifdef __AVX512F__
    if (count - k > 1) return visit(ShortSpan<L, Wide>{{}, (1u << (count - k)) - 1}, k);
#endif
  }
  for (; k < count; ++k) visit(Span<L, L>{}, k);
}

}  // namespace physarum
