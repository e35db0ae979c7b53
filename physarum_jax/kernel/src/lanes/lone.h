// The arithmetic of lanes.h for a single lane, which rounds exactly as each of several does.
#pragma once

#include <cstring>

#include "lanes/lanes.h"
#include "lanes/single.h"

namespace physarum {

template <class Number>
struct Lone : Single<Number>, TeamOfOne {
  using T = Number;
  using V = typename Single<T>::V;
  using Mask = typename Single<T>::Mask;
  using Wide = Lanes<T, kVectorBytes>;
  static constexpr T kEpsilon = Wide::kEpsilon, kPi = Wide::kPi, kLn2 = Wide::kLn2, kRounder = Wide::kRounder;

  static V abs(V v) { return std::abs(v.value); }
  static constexpr T infinity() { return Wide::infinity(); }
  static constexpr T not_a_number() { return Wide::not_a_number(); }
  static Mask finite(V v) { return abs(v) < infinity(); }
  static V sqrt(V v) { return std::sqrt(v.value); }
  static V exp(V v) { return Wide::exp(Wide::all(v.value))[0]; }
  static V log(V v) { return Wide::log(Wide::all(v.value))[0]; }
  static V round(V v) { return Wide::round(Wide::all(v.value))[0]; }
  static V remainder(V v, V k) { return Wide::remainder(Wide::all(v.value), Wide::all(k.value))[0]; }
  static V pow2(V k) { return small_pow2(Lone::min(k, T(Wide::kBias - 1))); }
  static V small_pow2(V k) { return Lanes<T, 16>::small_pow2(Lanes<T, 16>::all(k.value))[0]; }

  // Neighbouring values fill the vector that other instances would.
  static void exp(const V* in, V* out, int count) {
    int k = 0;
    for (typename Wide::V part; k + Wide::kWidth <= count; k += Wide::kWidth) {
      std::memcpy(&part, in + k, sizeof part);
      part = Wide::exp(part);
      std::memcpy(out + k, &part, sizeof part);
    }
    for (; k < count; ++k) out[k] = exp(in[k]);
  }
};

}  // namespace physarum
