// Compiles every goal for a sparse matrix.

#include "circuits/sparse/multifrontal.h"
#include "host/threads.h"

namespace physarum {

template <>
void run_sparse(const Call<Number>& call) {
  const Options& options = call.options;
  const int32_t* starts = call.column_starts;
  const Fronts fronts({options.n, options.m, starts, {call.rows, call.rows + starts[options.m]}},
                      call.elimination_order, options.commodities ? 1 : options.threads / call.members);
  if (options.commodities) run_in_commodities<Plain<Wide, Sparse<Wide>>>(call, fronts);
  else if (alone(call, 2 * fronts.factor_size() + fronts.update_size))
    run<Lone<Number>, Plain<Lone<Number>, Sparse<Lone<Number>>>>(call, fronts);
  else run<Wide, Plain<Wide, Sparse<Wide>>>(call, fronts);
}

}  // namespace physarum
