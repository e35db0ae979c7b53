// Compiles every goal for a large dense matrix, one member at a time.

#include "circuits/dense/one_at_a_time.h"
#include "host/threads.h"

namespace physarum {

template <>
void run_lone_dense(const Call<Number>& call) {
  run<Lone<Number>, Plain<Lone<Number>, LoneDense<Number>>>(call, {});
}

}  // namespace physarum
