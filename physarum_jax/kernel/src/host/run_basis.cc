// Compiles every goal for a basis of the widest edges.

#include "circuits/basis/basis.h"

#include "host/threads.h"

namespace physarum {

template <>
void run_basis(const Call<Number>& call) {
  if (call.options.commodities) run_in_commodities<Basis<Wide>>(call, {});
  else run<Wide, Basis<Wide>>(call, {});
}

}  // namespace physarum
