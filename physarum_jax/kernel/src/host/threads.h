// Spreads the members of a call over threads, and pursues its goal for each.
#pragma once

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "runs/adjoint.h"
#include "steps/carried.h"
#include "runs/goal.h"
#include "lanes/lone.h"
#include "host/circuits.h"
#include "circuits/sparse/tasks.h"

namespace physarum {

using Real = PHYSARUM_REAL;
using Wide = Lanes<Real, kVectorBytes>;

// Dead edges pass through the subnormal numbers, which are slow. XLA flushes them too.
struct FlushSubnormals {
#if defined(__x86_64__)
  const unsigned before = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(before | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(before); }
#endif
};

template <class Goal, class L, class Circuit>
void pursue(System<L, Circuit>& system, Queue& queue) {
  Goal goal(system);
  integrate(system, goal.stepper, goal, queue);
}

template <class L, class Circuit>
void run(const Call<Real>& call, const typename Circuit::Analysis& analysis) {
  Queue queue(0, call.members);
  on_threads(std::min<int64_t>(call.options.threads, call.members), [&] {
    [[maybe_unused]] const FlushSubnormals flush;
    System<L, Circuit> system(call, analysis);
    if constexpr (kCarries<Circuit>)
      if (call.carried) return pursue<Certify<L, Circuit, Carried<L, Circuit>>>(system, queue);
    if (call.options.observes) observe(system, queue);
    else if (call.options.certifies) pursue<Certify<L, Circuit, Stepper<L, Circuit>>>(system, queue);
    else if (!call.options.adjoint && call.options.crosses) pursue<Cross<L, Circuit>>(system, queue);
    else if (!call.options.adjoint) pursue<Trace<L, Circuit>>(system, queue);
    else if constexpr (!kCommodities<Circuit>) Adjoint<L, Circuit>(system).run(queue);
  });
}

template <class Circuit>
void run_commodities(const Call<Real>& call, const typename Circuit::Analysis& analysis) {
  run_shared<Real>(call, [&] { return std::make_unique<CircuitInLanes<Real, Circuit>>(call, analysis); });
}

// Lanes do not pay when most would be empty, nor when they would fill much memory in each thread.
inline bool alone(const Call<Real>& call, int64_t vectors) {
  constexpr int64_t kMostBytes = 256 << 20, kVectorsPerEdge = 32;
  return call.members <= 2 * call.options.threads ||
         (vectors + kVectorsPerEdge * call.options.m) * kVectorBytes > kMostBytes;
}

}  // namespace physarum
