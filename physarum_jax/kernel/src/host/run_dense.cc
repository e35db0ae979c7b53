// Compiles every goal for a small dense matrix, with a member in each lane.

#include "circuits/dense/in_lanes.h"

#include "host/threads.h"

namespace physarum {

template <>
void run_dense(const Call<Number>& call) {
  if (call.options.commodities) run_in_commodities<Plain<Wide, Dense<Wide>>>(call, {});
  else run<Wide, Plain<Wide, Dense<Wide>>>(call, {});
}

}  // namespace physarum
