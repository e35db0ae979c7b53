// A CPU's functions for the operations of a law, and the loop that applies one to whole arrays.

#include <math.h>

#include <cstring>

#include "lanes/lone.h"
#include "laws/interpreter.h"
#include "laws/operations.h"

namespace physarum {

template <class Number>
struct Functions : Lanes<Number, kVectorBytes> {
  using T = Number;
  using W = Lanes<T, kVectorBytes>;
  using V = typename W::V;
  using Mask = typename W::Mask;
  using Signed = Mask;
  using Int = typename W::Int;
  typedef std::make_unsigned_t<Int> Bits __attribute__((vector_size(kVectorBytes)));

  static V truth(typename W::Mask mask) { return mask ? W::all(1) : V{}; }

  template <class Scalar>
  static V each(V a, V b, Scalar scalar) {
    for (int lane = 0; lane < W::kWidth; ++lane) a[lane] = scalar(a[lane], b[lane]);
    return a;
  }

  // Where a quick formula does not hold, the C library's function takes over.
  template <class Scalar>
  static V unless(Mask odd, V quick, V a, V b, Scalar scalar) {
    return W::any(odd) ? (odd ? each(a, b, scalar) : quick) : quick;
  }

  static V signed_like(V size, V sign) { return V(Mask(W::abs(size)) | (Mask(sign) ^ Mask(W::abs(sign)))); }

  static V nearest(V v) {
    constexpr T kWhole = 1 / W::kEpsilon;  // from here on, every number is whole
    return W::abs(v) < kWhole ? signed_like((W::abs(v) + kWhole) - kWhole, v) : v;
  }
  static V floor(V v) { return signed_like(nearest(v) - truth(nearest(v) > v), v); }

  static V exp(V v) {
    const Mask odd = (W::abs(v) > (W::kBias - 3) * W::kLn2) & (W::abs(v) < (W::kBias + 2) * W::kLn2);
    return unless(odd, W::exp(v), v, v, [](T a, T) { return std::exp(a); });
  }

  // sin v, or cos v. Each part of pi is short enough that its product with the turns is exact.
  template <bool Cosine>
  static V wave(V v) {
    constexpr T kHigh = W::kDouble ? 3.1415926218032837 : 3.140625;
    constexpr T kMiddle = W::kDouble ? 3.1786509424591713e-08 : 9.67502593994140625e-4;
    constexpr T kLow = W::kDouble ? 1.2246467991473532e-16 : 1.509957990978376432e-7;
    const V shifted = (v * (1 / W::kPi) + T(0.5 * Cosine)) + W::kRounder;
    const V turns = (shifted - W::kRounder) - T(0.5 * Cosine);
    const V angle = v - turns * kHigh - turns * kMiddle - turns * kLow, square = -angle * angle;
    V sum{};
#pragma GCC unroll 16
    for (int k = W::kDouble ? 10 : 6; k >= 0; --k) sum = sum * square + W::inverse_factorial(2 * k + 1);
    const V quick = (Mask(shifted) & 1) != 0 ? -angle * sum : angle * sum;
    return unless(W::abs(v) > T(W::kDouble ? 1e8 : 4e3), quick, v, v,
                  [](T a, T) { return Cosine ? std::cos(a) : std::sin(a); });
  }

  static V whole_log(V v) { return v == 0 ? W::all(-W::infinity()) : v == W::infinity() ? v : W::log(v); }

  static V log1p(V v) {
    const V rounded = 1 + v;
    return rounded == 1 ? v : whole_log(rounded) * (v < 1 ? v / (rounded - 1) : W::all(1));
  }

  static V expm1(V v) {
    V sum{};
#pragma GCC unroll 16
    for (int k = W::kDouble ? 13 : 7; k >= 1; --k) sum = (sum + W::inverse_factorial(k)) * v;
    return W::abs(v) < T(0.35) ? sum : exp(v) - 1;
  }

  static V tanh(V v) {
    const V grown = expm1(-2 * W::abs(v));
    return W::sign(v) * -grown / (grown + 2);
  }

  static V pow(V base, V exponent) {
    const V power = exponent * W::log(base);
    const Mask usual = (base > 0) & W::finite(base) & W::finite(power);
    return unless(~usual, exp(power), base, exponent, [](T a, T b) { return std::pow(a, b); });
  }

  template <class To, class From>
  static To as(From v) {
    return To(v);
  }
  template <class To, class From>
  static To converted(From v) {
    return __builtin_convertvector(v, To);
  }
};

template <class L>
class Sweeps {
  PHYSARUM_LANES(L);
  using F = Functions<T>;
  using Full = typename F::V;

 public:
  static Operation<V> numbered(int number) {
#define PHYSARUM_ENTRY(name) \
  [](const Operands<V>& operands) { apply(operands, [](auto... v) { return Operations<F>::name##_of(v...); }); },
    static constexpr Operation<V> kAll[] = {PHYSARUM_OPERATIONS(PHYSARUM_ENTRY)};
#undef PHYSARUM_ENTRY
    return kAll[number];
  }

 private:
  template <class Formula>
  static void apply(const Operands<V>& operands, Formula formula) {
    const Operands<V> own = operands;
    const auto& [out, in, strides, count] = own;
    if constexpr (L::kWidth > 1) {
      const V *a = in[0], *b = in[1], *c = in[2];
      for (int64_t k = 0; k < count; ++k, a += strides[0], b += strides[1], c += strides[2])
        out[k] = formula(*a, *b, *c);
    } else {  // neighbouring entries fill the vector that other instances would
      int64_t k = 0;
      const bool adjacent = std::all_of(strides, strides + 3, [](int64_t s) { return s == 0 || s == 1; });
      const Full each[] = {Lanes<T, kVectorBytes>::all(in[0][0][0]), Lanes<T, kVectorBytes>::all(in[1][0][0]),
                           Lanes<T, kVectorBytes>::all(in[2][0][0])};
      for (; adjacent && k + F::kWidth <= count; k += F::kWidth) {
        auto part = [&](int j) {
          Full values = each[j];
          if (own.strides[j]) std::memcpy(&values, own.in[j] + k, sizeof values);  // clang captures no binding
          return values;
        };
        const Full result = formula(part(0), part(1), part(2));
        std::memcpy(out + k, &result, sizeof result);
      }
      for (; k < count; k += F::kWidth) {
        Full parts[3];
        for (int j = 0; j < 3; ++j)
#pragma GCC unroll 16
          for (int lane = 0; lane < F::kWidth; ++lane)
            parts[j][lane] = in[j][std::min(k + lane, count - 1) * strides[j]][0];
        const Full result = formula(parts[0], parts[1], parts[2]);
        for (int lane = 0; lane < F::kWidth && k + lane < count; ++lane) out[k + lane] = result[lane];
      }
    }
  }
};

template <class L>
Operation<Real<L>> operation_numbered(int number) {
  return Sweeps<L>::numbered(number);
}

using Wide = Lanes<PHYSARUM_REAL, kVectorBytes>;
template Operation<Real<Wide>> operation_numbered<Wide>(int);
template Operation<Real<Lone<PHYSARUM_REAL>>> operation_numbered<Lone<PHYSARUM_REAL>>(int);

}  // namespace physarum
