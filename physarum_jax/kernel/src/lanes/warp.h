// The lanes of a GPU: one instance, whose edges are spread over the 32 threads of a warp.
// Every thread holds the same value of each single number, so all of them take the same branches.
#pragma once

#include "lanes/single.h"

namespace physarum {

template <class Number>
struct Warp : Single<Number> {
  using T = Number;
  using V = typename Single<T>::V;
  using Mask = typename Single<T>::Mask;
  static constexpr int kTeam = 32;
  static constexpr unsigned kEveryThread = 0xffffffff;
  static constexpr T kEpsilon = sizeof(T) == 8 ? 0x1p-52 : 0x1p-23;
  static PHYSARUM_INLINE T infinity() { return __int_as_float(0x7f800000); }
  static PHYSARUM_INLINE T not_a_number() { return __int_as_float(0x7fc00000); }

  static PHYSARUM_INLINE int rank() { return threadIdx.x % kTeam; }
  static PHYSARUM_INLINE void sync() { __syncwarp(); }

  // Joins the values of threads whose ranks differ by multiples of `apart`. Each gets the same bits.
  template <class Join>
  static PHYSARUM_INLINE V joined(V v, Join join, int apart = 1) {
#pragma unroll
    for (int step = kTeam / 2; step >= apart; step /= 2) v = join(v, __shfl_xor_sync(kEveryThread, v.value, step));
    return v;
  }
  static PHYSARUM_INLINE V total(V v, int apart = 1) {
    return joined(v, [](V a, V b) { return sum(a.value, b.value); }, apart);
  }
  static PHYSARUM_INLINE V greatest(V v) {
    const bool is_nan = !every(v == v);
    return is_nan ? not_a_number() : joined(v, Warp::max);
  }
  static PHYSARUM_INLINE V least(V v) { return -greatest(-v); }
  static PHYSARUM_INLINE Mask every(Mask mask) { return {bool(__all_sync(kEveryThread, mask.set))}; }

  static PHYSARUM_INLINE V abs(V v) { return ::fabs(v.value); }
  static PHYSARUM_INLINE Mask finite(V v) { return abs(v) < infinity(); }
  static PHYSARUM_INLINE V sqrt(V v) { return ::sqrt(v.value); }
  static PHYSARUM_INLINE V exp(V v) { return ::exp(v.value); }
  static PHYSARUM_INLINE V log(V v) { return ::log(v.value); }
  static PHYSARUM_INLINE void exp(const V* in, V* out, int count) {
    for (int k = rank(); k < count; k += kTeam) out[k] = exp(in[k]);
  }

 private:
  // Fused with the product before it, a sum would round differently in the two threads that share it.
  static PHYSARUM_INLINE double sum(double a, double b) { return __dadd_rn(a, b); }
  static PHYSARUM_INLINE float sum(float a, float b) { return __fadd_rn(a, b); }
};

}  // namespace physarum
