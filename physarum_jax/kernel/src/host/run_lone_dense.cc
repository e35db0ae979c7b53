#include "circuits/dense/one_at_a_time.h"
#include "host/threads.h"

namespace physarum {

template <>
void run_blocked(const Call<Real>& call) {
  run<Lone<Real>, Plain<Lone<Real>, LoneDense<Real>>>(call, {});
}

}  // namespace physarum
