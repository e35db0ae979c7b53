#include "circuits/dense/in_lanes.h"
#include "host/threads.h"

namespace physarum {

template <>
void run_dense(const Call<Real>& call) {
  if (call.options.commodities) run_commodities<Plain<Wide, Dense<Wide>>>(call, {});
  else run<Wide, Plain<Wide, Dense<Wide>>>(call, {});
}

}  // namespace physarum
