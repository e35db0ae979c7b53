// Tells which build of the kernel this CPU can run. It is compiled for no particular one.

// 2 for AVX-512, 1 for AVX2 with FMA, else 0.
extern "C" __attribute__((visibility("default"))) int physarum_cpu_level() {
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  return avx2 + (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl"));
#else
  return 0;
#endif
}
