// Commodities that share their capacities, as energy/commodities.py defines them.
//
// To the rest of the kernel this is a circuit with one row: its slope is the stress, and its
// potential the energy. It holds one instance at a time.
#pragma once

#include "circuits/commodities/in_lanes.h"
#include "circuits/dense/products.h"
#include "lanes/lone.h"

namespace physarum {

template <class T>
class Commodities {
  using L = Lone<T>;
  using V = typename L::V;
  using Mask = typename L::Mask;
  using W = Lanes<T, kVectorBytes>;
  using Full = typename W::V;
  using B = Products<T>;

 public:
  using Analysis = typename AnyCircuit<T>::Maker;

 private:
  const Call<T>& call_;
  const std::unique_ptr<AnyCircuit<T>> inner_;

 public:
  const int m, rows = 1;
  const bool kPlain;

  Commodities(const Call<T>& call, const Analysis& make, Memory<L>&)
      : call_(call), inner_(make()), m(call.c.size), kPlain(inner_->plain), columns_(call.options.m),
        blocks_(inner_->blocks), pack_(inner_->pack), slopes_(int64_t(blocks_) * columns_), held_(slopes_.size()),
        potentials_(int64_t(blocks_) * inner_->rows), spread_(columns_), drops_(pack_ * columns_), sums_(m), solved_(m),
        gain_(m), rest_(m), step_(m), residual_(m), image_(Table<T>::padded(m)) {}

  int64_t matrix_size() const { return 0; }

  int load(Group<L>& g, int64_t member) {
    const T* b = call_.b[member];
    g.b[0] = T(std::any_of(b, b + call_.b.size, [](T supply) { return supply != 0; }));
    return inner_->load(member);
  }

  void evaluate(const Group<L>& g, const State<L>& at) {
    for (int e = 0; e < columns_; ++e)
      inner_->u[e] = W::all(at.u[edge(e)][0]), inner_->floor[e] = W::all(g.floor[edge(e)][0]);
    inner_->factor();
    std::fill(sums_.begin(), sums_.end(), Full{});
    Full work{};
    for (int block = 0; block < blocks_; block += pack_) {
      Full* slope = of(slopes_, block);
      work += inner_->supply(block, slope, potential(block));
      add_products(slope, slope);
    }
    for (int e = 0; e < m; ++e) {
      at.grown[e] = inner_->grown[e][0], at.slope[e] = std::sqrt(B::total(sums_[e]));
      solved_[e] = at.u[e][0];
    }
    at.potential[0] = B::total(work);
  }

  Mask strained(const Group<L>&) { return {inner_->strained()}; }

  void rebase(const Group<L>&, const V* u, Mask) {
    for (int e = 0; e < columns_; ++e) inner_->u[e] = W::all(u[edge(e)][0]);
    inner_->rebase();
    solved_[0] = L::not_a_number();
  }

  // The change of the drops along each edge's own slopes, at the state that was solved last.
  void respond(const Group<L>&, const State<L>& at, const V* v, bool, V* drops) {
    along(slopes_, false, &v[0].value, &drops[0].value);
    for (int e = 0; e < m; ++e) drops[e] = at.slope[e] > 0 ? drops[e] / at.slope[e] : V{};
  }

  // Gets ready to invert diag(rest) - diag(gain) dλ/du, in whichever way is less work.
  void factor_implicit(const Group<L>& g, const State<L>& at, const V* gain, const V* rest) {
    recall(g, at);
    T low = 1, high = 1 + call_.thresholds.least_reach;
    for (int e = 0; e < m; ++e) {
      const T stress = at.slope[e][0], reach = 1 + gain[e][0] * stress / rest[e][0];
      gain_[e] = stress > 0 ? gain[e][0] * g.inverse_c[e][0] / stress : 0, rest_[e] = rest[e][0];
      low = std::min(low, rest_[e] > 0 ? reach : 0), high = std::max(high, reach);
    }
    centre_ = (high + low) / 2, radius_ = (high - low) / 2;
    const T accuracy = call_.thresholds.iteration_share * g.given.tolerance[0];
    iterations_ = low > 0 ? std::acosh(1 / accuracy) / std::acosh(centre_ / radius_) : L::infinity();
    // In multiply-adds of whole vectors.
    const double solve = call_.options.sparse ? kSweep * call_.A.size : 3.0 * call_.A.size;
    const double forming = columns_ * (solve + 4.0 * columns_) / W::kWidth + 0.5 * columns_ * columns_ * blocks_ +
                           0.4 * m * m * m / W::kWidth;
    // Iterating is inexact, so its steps differ a little from pure JAX's. On few edges it gains nothing.
    constexpr int kFewEdges = 32;
    const double iterating = call_.exact_method.stages * iterations_ * blocks_ * solve;
    direct_ = !call_.options.iterative && (m <= kFewEdges || forming < iterating);
    if (direct_) return form();
    inner_->hold();
    held_ = slopes_;
  }

  void invert(V* k) {
    T* v = &k[0].value;
    if (!direct_) return chebyshev(v);
    std::fill(std::copy_n(v, m, image_.begin()), image_.end(), T(0));
    B::solve(matrix_, image_.size(), image_.data());
    std::copy_n(image_.data(), m, v);
  }

  V residual(const Group<L>& g, const State<L>& at) {
    recall(g, at);
    Full unmet{}, supplied{};
    for (int block = 0; block < blocks_; ++block) {
      for (int e = 0; e < columns_; ++e) spread_[e] = (at.grown[edge(e)] + g.floor[edge(e)])[0] * of(slopes_, block)[e];
      unmet += inner_->unmet(block, spread_.data(), supplied);
    }
    return B::total(unmet) == 0 ? 0 : std::sqrt(B::total(unmet) / B::total(supplied));
  }

  void write(const Group<L>& g, T* slope, T* potentials) {
    recall(g, g.now);
    const int64_t count = call_.options.commodities;
    std::vector<T> column(call_.options.n);
    for (int own = 0; own < count; ++own) {
      const int block = own / W::kWidth, lane = own % W::kWidth;
      for (int e = 0; e < columns_; ++e) slope[e * count + own] = of(slopes_, block)[e][lane];
      inner_->restore(potential(block), lane, column.data());
      for (int i = 0; i < call_.options.n; ++i) potentials[i * count + own] = column[i];
    }
  }

 private:
  static constexpr double kSweep = 20;  // a sparse solve, for each entry of A

  int edge(int column) const { return column < m ? column : column - m; }
  Full* of(std::vector<Full>& values, int block) { return &values[int64_t(block) * columns_]; }
  Full* potential(int block) { return potentials_.data() + int64_t(block) * inner_->rows; }

  void recall(const Group<L>& g, const State<L>& at) {
    if (!std::equal(solved_.begin(), solved_.end(), &at.u[0].value)) evaluate(g, at);
  }

  void add_products(const Full* first, const Full* second) {
    Full* __restrict sums = sums_.data();
    for (int part = 0; part < pack_ * columns_ / m; ++part, first += m, second += m)
      for (int e = 0, end = m; e < end; ++e) sums[e] += first[e] * second[e];
  }

  // out = (G ∘ S S^T) (e^u v)
  void along(std::vector<Full>& slopes, bool held, const T* v, T* out) {
    for (int e = 0; e < columns_; ++e) spread_[e] = W::all(v[edge(e)]);
    std::fill(sums_.begin(), sums_.end(), Full{});
    for (int block = 0; block < blocks_; block += pack_) {
      call_.interrupts.check();
      Full* slope = of(slopes, block);
      inner_->respond(slope, spread_.data(), held, drops_.data());
      add_products(slope, drops_.data());
    }
    for (int e = 0; e < m; ++e) out[e] = B::total(sums_[e]);
  }

  void form() {
    const int size = image_.size(), depth = blocks_ * W::kWidth;
    if (!std::exchange(formed_, true))
      matrix_ = {size, size}, across_ = {depth, columns_}, gram_ = {columns_, columns_};
    for (int k = 0; k < depth; ++k)
      for (int e = 0; e < columns_; ++e) across_[k][e] = of(slopes_, k / W::kWidth)[e][k % W::kWidth];
    gram_.clear(), matrix_.clear();
    B::product(columns_, Table<T>::padded(columns_), depth, 1, {across_[0], 1, across_.stride}, across_[0],
               across_.stride, gram_[0], gram_.stride, true);
    for (int e = 0; e < columns_; ++e)
      for (int f = 0; f < e; ++f) gram_[f][e] = gram_[e][f];

    std::vector<Full> units(drops_.size());
    std::fill(spread_.begin(), spread_.end(), W::all(1));
    for (int first = 0; first < columns_; first += pack_ * W::kWidth) {
      const int count = std::min(pack_ * W::kWidth, columns_ - first);
      auto set = [&](T value) {
        for (int k = 0; k < count; ++k) of(units, k / W::kWidth)[first + k][k % W::kWidth] = value;
      };
      set(1), inner_->respond(units.data(), spread_.data(), false, drops_.data()), set(0);
      for (int e = 0; e < columns_; ++e)
        for (int k = 0; k < count; k += W::kWidth) {
          const Full entries = gain_[edge(e)] * of(drops_, k / W::kWidth)[e] * B::load(gram_[e] + first + k);
          if (columns_ == m) B::store(matrix_[e] + first + k, entries);
          else
            for (int lane = 0; lane < W::kWidth && k + lane < count; ++lane)
              matrix_[edge(e)][edge(first + k + lane)] += entries[lane];
        }
    }
    for (int e = 0; e < size; ++e) matrix_[e][e] += e < m ? rest_[e] : 1;
    B::decompose(matrix_, size);
  }

  void chebyshev(T* v) {
    if (!(iterations_ <= call_.thresholds.most_iterations)) return void(std::fill_n(v, m, L::not_a_number()));
    for (int e = 0; e < m; ++e) residual_[e] = v[e] / rest_[e], v[e] = step_[e] = residual_[e] / centre_;
    T ratio = radius_ / centre_;
    for (int round = 0; round < int(iterations_); ++round) {
      along(held_, true, step_.data(), image_.data());
      const T before = std::exchange(ratio, 1 / (2 * centre_ / radius_ - ratio));
      for (int e = 0; e < m; ++e) {
        residual_[e] -= step_[e] + gain_[e] * image_[e] / rest_[e];
        v[e] += step_[e] = ratio * (before * step_[e] + 2 / radius_ * residual_[e]);
      }
    }
  }

  const int columns_, blocks_, pack_;
  std::vector<Full> slopes_, held_, potentials_, spread_, drops_, sums_;
  std::vector<T> solved_, gain_, rest_, step_, residual_, image_;
  Table<T> matrix_, across_, gram_;
  T centre_ = 0, radius_ = 0, iterations_ = 0;
  bool direct_ = false, formed_ = false;
};

template <class T>
constexpr bool kCommodities<Commodities<T>> = true;

}  // namespace physarum
