// The operations that a law is made of, under the names of kernel/operations.py.
//
// F has the functions that they build on: for a CPU's vectors, or for single numbers on a GPU.
#pragma once

namespace physarum {

template <class F>
class Operations {
  using T = typename F::T;
  using V = typename F::V;
  using Signed = typename F::Signed;
  using Bits = typename F::Bits;

  static Bits bits(V v) { return F::template as<Bits>(v); }
  static Signed whole(V v) { return F::template as<Signed>(v); }
  template <class Integer>
  static V real(Integer v) {
    return F::template as<V>(v);
  }

  // Dividing by zero sets every bit, and the one quotient that overflows wraps round.
  template <class Integer>
  static V quotient(Integer a, Integer b) {
    const auto negates = (b == ~Integer{}) & (b < 1);
    const Integer usual = a / (((b == 0) | negates) ? Integer{} + 1 : b);
    return real(b == 0 ? ~Integer{} : negates ? Integer(-Bits(a)) : usual);
  }

  // What is out of range takes the nearest integer, and NaN takes zero.
  static V to_integer(V v) {
    constexpr T kLimit = sizeof(T) == 8 ? 0x1p63 : 0x1p31;
    const Signed most = Signed(~Bits{} >> 1), inside = F::template converted<Signed>(F::abs(v) < kLimit ? v : V{});
    return real(v >= kLimit ? most : v <= -kLimit ? ~most : inside);
  }

 public:
#define PHYSARUM_OPERATION(name, formula) \
  static V name##_of(V a, [[maybe_unused]] V b, [[maybe_unused]] V c) { return formula; }
#define PHYSARUM_FROM_LIBM(name, ...) \
  PHYSARUM_OPERATION(name, F::each(a, b, [](T a, [[maybe_unused]] T b) { return ::__VA_ARGS__; }))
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
    PHYSARUM_OPERATION(single, F::each(a, b, [](T a, T) { return T(float(a)); }))
    PHYSARUM_OPERATION(int_add, real(bits(a) + bits(b)))
    PHYSARUM_OPERATION(int_sub, real(bits(a) - bits(b)))
    PHYSARUM_OPERATION(int_mul, real(bits(a) * bits(b)))
    PHYSARUM_OPERATION(int_div, quotient(whole(a), whole(b)))
    PHYSARUM_OPERATION(unsigned_div, quotient(bits(a), bits(b)))
    PHYSARUM_OPERATION(int_and, real(bits(a) & bits(b)))
    PHYSARUM_OPERATION(int_xor, real(bits(a) ^ bits(b)))
    PHYSARUM_OPERATION(int_lt, F::truth(whole(a) < whole(b)))
    PHYSARUM_OPERATION(int_eq, F::truth(whole(a) == whole(b)))
    PHYSARUM_OPERATION(to_integer, to_integer(a))
    PHYSARUM_OPERATION(to_real, F::template converted<V>(whole(a)))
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
};

}  // namespace physarum
