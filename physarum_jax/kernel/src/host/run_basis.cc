#include "circuits/basis/basis.h"
#include "host/threads.h"

namespace physarum {

template <>
void run_basis(const Call<Real>& call) {
  if (call.options.commodities) run_commodities<Basis<Wide>>(call, {});
  else run<Wide, Basis<Wide>>(call, {});
}

}  // namespace physarum
