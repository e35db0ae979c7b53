// Runs a GPU's source on the host. It stands in for CUDA's built-in names, and comes first.
//
// The 32 threads of a warp are fibers, which each run up to their next barrier in turn. Compiled with
// PHYSARUM_REAL_THREADS they are threads, in which ThreadSanitizer finds a missing barrier. As on a GPU,
// only __syncwarp orders memory: a shuffle or a vote does not.
#pragma once

#include <math.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include <atomic>
#include <cstdint>
#include <functional>
#include <thread>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)

namespace emulator {

constexpr int kThreads = 32;

struct Block {
  std::function<void()> kernel;
  std::atomic<double> values[2][kThreads];
  std::atomic<int64_t> arrivals{0};
  pthread_barrier_t barrier;
  jmp_buf host, places[kThreads];
  int64_t exchanges[kThreads] = {};
};

struct Index {
  unsigned x;
};

inline thread_local Block* block;

}  // namespace emulator

inline thread_local emulator::Index threadIdx, blockIdx;
inline thread_local unsigned char* physarum_shared;

namespace emulator {

#ifdef PHYSARUM_REAL_THREADS
inline void wait_and_order_memory() { pthread_barrier_wait(&block->barrier); }

inline void wait() {
  const int64_t all = (block->arrivals.fetch_add(1, std::memory_order_relaxed) / kThreads + 1) * kThreads;
  while (block->arrivals.load(std::memory_order_relaxed) < all) sched_yield();
}

inline void run_block(Block& own) {
  std::vector<std::thread> threads;
  pthread_barrier_init(&own.barrier, nullptr, kThreads);
  for (unsigned rank = 0; rank < kThreads; ++rank)
    threads.emplace_back([&own, rank, index = blockIdx, shared = physarum_shared] {
      block = &own, threadIdx.x = rank, blockIdx = index, physarum_shared = shared;
      own.kernel();
    });
  for (std::thread& thread : threads) thread.join();
}
#else
__attribute__((noinline)) inline void wait() {
  if (_setjmp(block->places[threadIdx.x])) return;
  threadIdx.x = (threadIdx.x + 1) % kThreads;
  _longjmp(block->places[threadIdx.x], 1);
}

inline void wait_and_order_memory() { wait(); }

inline void fiber() {
  if (!_setjmp(block->places[threadIdx.x])) return _longjmp(block->host, 1);
  block->kernel();
  if (threadIdx.x + 1 < kThreads) wait();
  _longjmp(block->host, 1);
}

inline void run_block(Block& own) {
  constexpr size_t kStack = 1 << 17;
  thread_local std::vector<char> stacks(kThreads * kStack);
  block = &own;
  for (threadIdx.x = 0; threadIdx.x < kThreads; ++threadIdx.x) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {}, context.uc_stack.ss_sp = &stacks[threadIdx.x * kStack], context.uc_stack.ss_size = kStack;
    makecontext(&context, fiber, 0);
    if (!_setjmp(own.host)) setcontext(&context);
  }
  threadIdx.x = 0;
  if (!_setjmp(own.host)) _longjmp(own.places[0], 1);
}
#endif

// Two sets of values take turns, so that one wait serves each exchange.
inline const std::atomic<double>* exchanged(double value) {
  std::atomic<double>* values = block->values[block->exchanges[threadIdx.x]++ % 2];
  values[threadIdx.x].store(value, std::memory_order_relaxed);
  wait();
  return values;
}

// Shared memory starts as rubbish, as on a GPU.
inline void launch(int first, int last, size_t shared_bytes, const std::function<void()>& kernel) {
  for (int member = first; member < last; ++member) {
    std::vector<unsigned char> shared(shared_bytes, 0xff);
    Block own{kernel};
    blockIdx.x = member, physarum_shared = shared.data();
    run_block(own);
  }
}

}  // namespace emulator

inline void __syncwarp() { emulator::wait_and_order_memory(); }

template <class T>
T __shfl_xor_sync(unsigned, T value, int step) {
  return T(emulator::exchanged(value)[threadIdx.x ^ step].load(std::memory_order_relaxed));
}

inline int __all_sync(unsigned, int vote) {
  const std::atomic<double>* votes = emulator::exchanged(vote);
  for (int rank = 0; rank < emulator::kThreads; ++rank) vote &= votes[rank].load(std::memory_order_relaxed) != 0;
  return vote;
}

inline double __dadd_rn(double a, double b) { return a + b; }
inline float __fadd_rn(float a, float b) { return a + b; }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
