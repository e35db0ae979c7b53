// Vector arithmetic with one problem instance in each lane.
//
// No operation mixes lanes, so an instance's result does not depend on its neighbours.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>

#include "lanes/common.h"

namespace physarum {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class Number, int Bytes>
struct Lanes : TeamOfOne {
  using T = Number;
  static constexpr bool kDouble = sizeof(T) == 8;
  using Int = std::conditional_t<kDouble, int64_t, int32_t>;
  typedef T V __attribute__((vector_size(Bytes)));
  typedef Int Mask __attribute__((vector_size(Bytes)));
  typedef std::make_unsigned_t<Int> Bits __attribute__((vector_size(Bytes)));  // these may wrap round

  static constexpr int kWidth = Bytes / sizeof(T);
  static constexpr int kMantissa = std::numeric_limits<T>::digits - 1;
  static constexpr Int kBias = std::numeric_limits<T>::max_exponent - 1;
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
  static constexpr T infinity() { return std::numeric_limits<T>::infinity(); }
  static constexpr T not_a_number() { return std::numeric_limits<T>::quiet_NaN(); }
  static constexpr T kPi = T(3.14159265358979323846);
  static constexpr T kLn2 = T(0.69314718055994530942);
  static constexpr T kLn2High = T(0.693359375), kLn2Low = T(-2.1219444005469058277e-4);
  // Adding this pushes the fraction out of the mantissa, which rounds to an integer.
  static constexpr T kRounder = T(1.5) * T(Int(1) << kMantissa);

  static V all(T value) { return value - V{}; }
  static V abs(V v) { return V(Mask(v) & std::numeric_limits<Int>::max()); }
  static V max(V a, V b) { return a > b ? a : b; }
  static V min(V a, V b) { return a < b ? a : b; }
  static V sign(V v) { return v < 0 ? all(-1) : all(1); }
  static Mask finite(V v) { return abs(v) < infinity(); }

  static bool any(Mask mask) {
    Int bits = 0;
    for (int lane = 0; lane < kWidth; ++lane) bits |= mask[lane];
    return bits != 0;
  }

  static V sqrt(V v) {
    for (int lane = 0; lane < kWidth; ++lane) v[lane] = std::sqrt(v[lane]);
    return v;
  }

  static V round(V v) { return abs(v) < kRounder / 4 ? (v + kRounder) - kRounder : v; }

  // 2^k for whole k up to the largest exponent. It underflows to zero.
  static V small_pow2(V k) { return V(Bits(max(k, all(-T(kBias))) + (kRounder + T(kBias))) << kMantissa); }

  // The same for any whole k. It stays finite, so that zero times it is zero.
  static V pow2(V k) { return small_pow2(min(k, all(T(kBias - 1)))); }

  // v - k ln 2, for a k that makes that at most 1. The cap acts once v has no digits after the point.
  static V remainder(V v, V k) { return min(all(1), v - k * kLn2High - k * kLn2Low); }

  // Underflows to zero and overflows to infinity.
  static V exp(V v) {
    constexpr T kLimit = (kBias - 2) * kLn2;
    const V shifted = v * T(1 / 0.69314718055994530942) + kRounder;
    const V power = shifted - kRounder;
    const V rest = v - power * kLn2High - power * kLn2Low;
    constexpr int kDegree = kDouble ? 12 : 6;
    V sum = all(inverse_factorial(kDegree));
#pragma GCC unroll 16
    for (int k = kDegree - 1; k >= 0; --k) sum = sum * rest + inverse_factorial(k);
    const V scale = V((Bits(shifted) - Bits(all(kRounder)) + kBias) << kMantissa);
    return v < -kLimit ? V{} : v > kLimit ? all(infinity()) : sum * scale;
  }

  static void exp(const V* in, V* out, int count) {
    for (int k = 0; k < count; ++k) out[k] = exp(in[k]);
  }

  // For positive normal numbers; zero gives a large negative number, infinity a large positive one.
  static V log(V v) {
    const Mask exponent = Mask(Bits(v) - Bits(all(T(0.70710678118654752)))) >> kMantissa;
    const V fraction = V(Bits(v) - (Bits(exponent) << kMantissa));
    const V z = (fraction - 1) / (fraction + 1), z2 = z * z;
    V sum{};
#pragma GCC unroll 16
    for (int k = kDouble ? 10 : 4; k >= 0; --k) sum = sum * z2 + T(2) / T(2 * k + 1);
    const V power = V(exponent + Mask(all(kRounder))) - kRounder;
    return v >= 0 ? power * kLn2 + z * sum : all(not_a_number());
  }

  static constexpr T inverse_factorial(int k) {
    double value = 1;
    for (int i = 2; i <= k; ++i) value /= i;
    return T(value);
  }
};

// A number in [-1, 1] that has no pattern in i.
template <class T>
T scattered(uint32_t i) {
  return T((i * i + i + 1) * 2654435761u) / T(1u << 31) - 1;
}

}  // namespace physarum
