// Compiles every goal for commodities, over any other circuit.

#include "circuits/commodities/commodities.h"

#include "host/threads.h"

namespace physarum {

template <>
void run_commodities(const Call<Number>& call, const AnyCircuit<Number>::Maker& make) {
  run<Lone<Number>, Commodities<Number>>(call, make);
}

}  // namespace physarum
