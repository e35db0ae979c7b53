// What every kind of lanes offers, so that one source serves a CPU and a GPU.
//
// A kind of lanes L has a real type T, a value V with one T for each instance that it holds, and a
// Mask with one truth for each. No operation mixes instances. The edges are spread over a team of
// kTeam threads, which join their sums and extremes with total, greatest, least and every, and which
// wait for each other in sync. On a CPU the team is one thread, and those do nothing.
#pragma once

#ifdef __CUDACC_RTC__
#define PHYSARUM_INLINE __forceinline__
#define PHYSARUM_ONE_COPY __forceinline__
#else
#define PHYSARUM_INLINE inline
// Copies might round differently, and a lane's neighbours would choose which one runs.
#define PHYSARUM_ONE_COPY __attribute__((noinline))
#endif

// Gives a class or a function the names of its lanes.
#define PHYSARUM_LANES(L)                   \
  using T [[maybe_unused]] = typename L::T; \
  using V [[maybe_unused]] = typename L::V; \
  using Mask [[maybe_unused]] = typename L::Mask

// Over this thread's share of the indices. It is the same share in every loop, so a thread may read
// what it wrote before without a sync.
#ifdef PHYSARUM_ON_WARPS  // every thread makes as many passes, so that the compiler can count them
#define PHYSARUM_EACH(index, count)                                                                          \
  for (int index##_first = 0, index##_end = (count); index##_first < index##_end; index##_first += L::kTeam) \
    if (const int index = index##_first + L::rank(); index##_end % L::kTeam && index >= index##_end) {       \
    } else
#else
#define PHYSARUM_EACH(index, count) for (int index = 0, index##_end = (count); index < index##_end; ++index)
#endif

namespace physarum {

template <class L>
using Real = typename L::V;
template <class L>
using Truth = typename L::Mask;

struct TeamOfOne {
  static constexpr int kTeam = 1;
  static int rank() { return 0; }
  static void sync() {}
  template <class V> static V total(V v) { return v; }
  template <class V> static V greatest(V v) { return v; }
  template <class V> static V least(V v) { return v; }
  template <class V> static V every(V v) { return v; }
};

// These have JAX's meaning, in which a NaN wins.
template <class L>
PHYSARUM_INLINE Real<L> greater(Real<L> a, Real<L> b) {
  return a != a ? a : L::max(a, b);
}
template <class L>
PHYSARUM_INLINE Real<L> lesser(Real<L> a, Real<L> b) {
  return a != a ? a : L::min(a, b);
}

// For a base that is not negative.
template <class L>
PHYSARUM_INLINE Real<L> raised(Real<L> base, Real<L> exponent) {
  return base == 0 ? base : L::exp(exponent * L::log(base));
}

template <class L>
PHYSARUM_INLINE Truth<L> truth(bool value) {
  return L::all(value) != 0;
}

template <class L>
PHYSARUM_INLINE void copy(const Real<L>* from, int count, Real<L>* __restrict to) {
  PHYSARUM_EACH(k, count) to[k] = from[k];
}

template <class L>
PHYSARUM_INLINE Real<L> dot(const Real<L>* a, const Real<L>* b, int count) {
  Real<L> sum{};
  PHYSARUM_EACH(k, count) sum += a[k] * b[k];
  return L::total(sum);
}

}  // namespace physarum
