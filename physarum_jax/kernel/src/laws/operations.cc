// The operations that a law is made of, under the names of kernel/operations.py.

#include <cstring>

#include "lanes/lone.h"
#include "laws/interpreter.h"

namespace physarum {

template <class T>
struct Functions : Lanes<T, kVectorBytes> {
  using W = Lanes<T, kVectorBytes>;
  using V = typename W::V;
  using Mask = typename W::Mask;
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

  static V whole_log(V v) { return v == 0 ? W::all(-W::kInfinity) : v == W::kInfinity ? v : W::log(v); }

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

  // Dividing by zero sets every bit, and the one quotient that overflows wraps round.
  template <class Vector>
  static V quotient(Vector a, Vector b) {
    const auto overflows = (b == ~Vector{}) & (b < 1);
    return V(b == 0 ? ~Vector{} : overflows ? Vector(-Bits(a)) : a / (((b == 0) | overflows) ? Vector{} + 1 : b));
  }

  static V to_integer(V v) {
    constexpr Int kLeast = std::numeric_limits<Int>::min(), kMost = std::numeric_limits<Int>::max();
    const Mask whole = __builtin_convertvector(W::abs(v) < -T(kLeast) ? v : V{}, Mask);
    return V(v >= -T(kLeast) ? Mask{} + kMost : v <= T(kLeast) ? Mask{} + kLeast : whole);
  }

  static V single(V v) {
    return each(v, v, [](T a, T) { return T(float(a)); });
  }
};

template <class L>
class Operations {
  PHYSARUM_LANES(L);
  using F = Functions<T>;
  using Full = typename F::V;
  using Signed = typename F::Mask;
  using Bits = typename F::Bits;

 public:
  static Operation<V> numbered(int number) {
#define PHYSARUM_ENTRY(name) \
  [](const Operands<V>& operands) { apply(operands, [](auto... v) { return name##_of(v...); }); },
    static constexpr Operation<V> kAll[] = {PHYSARUM_OPERATIONS(PHYSARUM_ENTRY)};
#undef PHYSARUM_ENTRY
    return kAll[number];
  }

 private:
#define PHYSARUM_OPERATION(name, formula) \
  static Full name##_of(Full a, [[maybe_unused]] Full b, [[maybe_unused]] Full c) { return formula; }
#define PHYSARUM_FROM_LIBM(name, ...) \
  PHYSARUM_OPERATION(name, F::each(a, b, [](T a, [[maybe_unused]] T b) { return std::__VA_ARGS__; }))
  // clang-format off
    PHYSARUM_OPERATION(copy, a)
    PHYSARUM_OPERATION(add, a + b)
    PHYSARUM_OPERATION(sub, a - b)
    PHYSARUM_OPERATION(mul, a * b)
    PHYSARUM_OPERATION(div, a / b)
    PHYSARUM_OPERATION(mul_add, a * b + c)
    PHYSARUM_OPERATION(max, ((a > b) | (a != a)) ? a : b)
    PHYSARUM_OPERATION(min, ((a < b) | (a != a)) ? a : b)
    PHYSARUM_OPERATION(lt, F::truth(a < b))
    PHYSARUM_OPERATION(le, F::truth(a <= b))
    PHYSARUM_OPERATION(eq, F::truth(a == b))
    PHYSARUM_OPERATION(select, a != 0 ? b : c)
    PHYSARUM_OPERATION(abs, F::abs(a))
    PHYSARUM_OPERATION(sign, F::abs(a) > 0 ? F::sign(a) : a)
    PHYSARUM_OPERATION(nearest, F::nearest(a))
    PHYSARUM_OPERATION(floor, F::floor(a))
    PHYSARUM_OPERATION(ceil, -F::floor(-a))
    PHYSARUM_OPERATION(trunc, F::signed_like(F::floor(F::abs(a)), a))
    PHYSARUM_OPERATION(sqrt, F::sqrt(a))
    PHYSARUM_OPERATION(exp, F::exp(a))
    PHYSARUM_OPERATION(expm1, F::expm1(a))
    PHYSARUM_OPERATION(log, F::whole_log(a))
    PHYSARUM_OPERATION(log1p, F::log1p(a))
    PHYSARUM_OPERATION(pow, F::pow(a, b))
    PHYSARUM_OPERATION(sin, F::template wave<false>(a))
    PHYSARUM_OPERATION(cos, F::template wave<true>(a))
    PHYSARUM_OPERATION(tan, F::template wave<false>(a) / F::template wave<true>(a))
    PHYSARUM_OPERATION(single, F::single(a))
    PHYSARUM_OPERATION(int_add, Full(Bits(a) + Bits(b)))
    PHYSARUM_OPERATION(int_sub, Full(Bits(a) - Bits(b)))
    PHYSARUM_OPERATION(int_mul, Full(Bits(a) * Bits(b)))
    PHYSARUM_OPERATION(int_div, F::quotient(Signed(a), Signed(b)))
    PHYSARUM_OPERATION(unsigned_div, F::quotient(Bits(a), Bits(b)))
    PHYSARUM_OPERATION(int_and, Full(Bits(a) & Bits(b)))
    PHYSARUM_OPERATION(int_xor, Full(Bits(a) ^ Bits(b)))
    PHYSARUM_OPERATION(int_lt, F::truth(Signed(a) < Signed(b)))
    PHYSARUM_OPERATION(int_eq, F::truth(Signed(a) == Signed(b)))
    PHYSARUM_OPERATION(to_integer, F::to_integer(a))
    PHYSARUM_OPERATION(to_real, __builtin_convertvector(Signed(a), Full))
    PHYSARUM_FROM_LIBM(careful_exp, exp(a))
    PHYSARUM_FROM_LIBM(careful_expm1, expm1(a))
    PHYSARUM_FROM_LIBM(careful_log, log(a))
    PHYSARUM_FROM_LIBM(careful_log1p, log1p(a))
    PHYSARUM_FROM_LIBM(careful_sin, sin(a))
    PHYSARUM_FROM_LIBM(careful_cos, cos(a))
    PHYSARUM_FROM_LIBM(careful_tan, tan(a))
    PHYSARUM_FROM_LIBM(careful_tanh, tanh(a))
    PHYSARUM_FROM_LIBM(careful_pow, pow(a, b))
    PHYSARUM_OPERATION(tanh, F::tanh(a))
    PHYSARUM_FROM_LIBM(rem, fmod(a, b))
    PHYSARUM_FROM_LIBM(atan2, atan2(a, b))
    PHYSARUM_FROM_LIBM(cbrt, cbrt(a))
    PHYSARUM_FROM_LIBM(sinh, sinh(a))
    PHYSARUM_FROM_LIBM(cosh, cosh(a))
    PHYSARUM_FROM_LIBM(asin, asin(a))
    PHYSARUM_FROM_LIBM(acos, acos(a))
    PHYSARUM_FROM_LIBM(asinh, asinh(a))
    PHYSARUM_FROM_LIBM(erf, erf(a))
    PHYSARUM_FROM_LIBM(erfc, erfc(a))
#undef PHYSARUM_FROM_LIBM
#undef PHYSARUM_OPERATION
  // clang-format on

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
      for (; adjacent && k + F::kWidth <= count; k += F::kWidth) {
        Full parts[3];
        for (int j = 0; j < 3; ++j)
          if (strides[j]) std::memcpy(parts + j, in[j] + k, sizeof(Full));
          else
            for (int lane = 0; lane < F::kWidth; ++lane) parts[j][lane] = in[j][0][0];
        const Full result = formula(parts[0], parts[1], parts[2]);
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
  return Operations<L>::numbered(number);
}

using Wide = Lanes<PHYSARUM_REAL, kVectorBytes>;
template Operation<Real<Wide>> operation_numbered<Wide>(int);
template Operation<Real<Lone<PHYSARUM_REAL>>> operation_numbered<Lone<PHYSARUM_REAL>>(int);

}  // namespace physarum
