// One way to run a call for each energy solver. Each run_*.cc is compiled once for each precision.
#pragma once

#include "circuits/commodities/in_lanes.h"

namespace physarum {

template <class T> void run_dense(const Call<T>& call);
template <class T> void run_lone_dense(const Call<T>& call);
template <class T> void run_sparse(const Call<T>& call);
template <class T> void run_mesh(const Call<T>& call);
template <class T> void run_basis(const Call<T>& call);
template <class T> void run_commodities(const Call<T>& call, const typename AnyCircuit<T>::Maker& make);

}  // namespace physarum
