// Spreads the members of a call over threads, each of which runs the call's goal on one circuit.
#pragma once

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "circuits/plain.h"
#include "circuits/sparse/tasks.h"
#include "host/circuits.h"
#include "lanes/lone.h"
#include "runs/adjoint.h"
#include "runs/crossings.h"
#include "runs/optimum.h"
#include "steps/carried.h"

namespace physarum {

using Number = PHYSARUM_REAL;
using Wide = Lanes<Number, kVectorBytes>;

// Dead edges pass through the subnormal numbers, which are slow. XLA flushes them too.
struct FlushSubnormals {
#if defined(__x86_64__)
  const unsigned before = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(before | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(before); }
#endif
};

template <class Circuit>
constexpr bool kCarries = false;
template <class L, class Matrix>
constexpr bool kCarries<Plain<L, Matrix>> = true;

template <class Goal, class L, class Circuit>
void pursue(System<L, Circuit>& system, Queue& queue) {
  Goal goal(system);
  Group<L> active = system.group(), waiting = system.group();
  integrate(goal, active, waiting, queue);
}

template <class L, class Circuit>
void run(const Call<Number>& call, const typename Circuit::Analysis& analysis) {
  Queue queue(0, call.members);
  on_threads(std::min<int64_t>(call.options.threads, call.members), [&] {
    [[maybe_unused]] const FlushSubnormals flush;
    System<L, Circuit> system(call, analysis);
    if constexpr (kCarries<Circuit>)
      if (call.carried) return pursue<Optimum<L, Circuit, Carried<L, Circuit>>>(system, queue);
    if constexpr (!kCommodities<Circuit>)
      if (call.options.task == Task::kAdjoint) return Adjoint<L, Circuit>(system).run(queue);
    if (call.options.task == Task::kObserve) observe_all(system, queue);
    else if (call.options.goal == Goal::kCross) pursue<Crossings<L, Circuit>>(system, queue);
    else if (call.options.goal == Goal::kTrace) pursue<Path<L, Circuit>>(system, queue);
    else pursue<Optimum<L, Circuit, Rosenbrock<L, Circuit>>>(system, queue);
  });
}

template <class Circuit>
void run_in_commodities(const Call<Number>& call, const typename Circuit::Analysis& analysis) {
  run_commodities<Number>(call, [&] { return std::make_unique<CircuitInLanes<Number, Circuit>>(call, analysis); });
}

// Lanes do not pay when most would be empty, nor when they would fill much memory in each thread.
inline bool alone(const Call<Number>& call, int64_t vectors) {
  constexpr int64_t kMostBytes = 256 << 20, kVectorsPerEdge = 32;
  return call.members <= call.options.most_alone ||
         (vectors + kVectorsPerEdge * call.options.m) * kVectorBytes > kMostBytes;
}

}  // namespace physarum
