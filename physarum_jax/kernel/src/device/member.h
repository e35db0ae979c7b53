// A whole integration on one warp, from the same circuit, steps and goals as on a CPU.
#pragma once

#include "device/program.h"
// After the GPU's own forms of a call and a program.
#include "circuits/dense/in_warp.h"
#include "circuits/plain.h"
#include "runs/crossings.h"
#include "runs/optimum.h"
#include "runs/path.h"
#include "steps/carried.h"

namespace physarum {

using OneWarp = Warp<Number>;
using WarpCircuit = Plain<OneWarp, WarpDense<OneWarp, kRows, kColumns>>;

template <class Pursued>
PHYSARUM_INLINE void integrate(const Call<Number>& call) {
  const int64_t member = blockIdx.x;
  System<OneWarp, WarpCircuit> system(call, {});
  Pursued goal(system);
  Group<OneWarp> g = system.group();
  if (!system.memory.fits()) {  // the launch was sized wrongly, so the member is handed on
    if (OneWarp::rank() == 0) *call.status[member] = Status::kUnresolved;
    return;
  }
  system.law.set_constants();
  system.load(g, &member, 1);
  goal.start(g);
  while (g.clock.status == Status::kRunning) goal.advance(g);
  goal.finish(g, 0);
}

}  // namespace physarum
