// The energy system of a network by star-mesh elimination, as energy/mesh.py defines it.
//
// Every link has an exponent of its own, nothing is summed at the nodes, and what comes back is the
// drop along each link. So no digit is lost, however far the conductances spread.
#pragma once

#include "circuits/circuit.h"
#include "circuits/mesh/joins.h"
#include "lanes/pack.h"

namespace physarum {

constexpr int kMeshPack = 4;

// `Alike` says that all lanes hold one instance, and differ only in their supplies. `supply` and
// `respond` then take kMeshPack groups that follow each other, and as many of each array.
template <class L, bool Alike = false>
class Mesh {
  PHYSARUM_LANES(L);
  using Wide = Lanes<T, kVectorBytes>;
  static constexpr T kAbsent = T(-1e30);  // the exponent of a link with no edges
  // Conductances within this many nats of each other share one exponent, which is quicker.
  static constexpr T kNarrow = Wide::kDouble ? 500 : 50;

  static constexpr int kParts = Alike ? kMeshPack : 1;
  using Flux = std::conditional_t<Alike, Pack<V, kParts>, V>;

  // The widest link of a star leads to its hub, which takes over whatever the node carried.
  struct Factor {
    std::vector<V> conductance, exponent;  // of each link, when its star was eliminated
    std::vector<V> resistance;             // 2^exponent over the star's conductance
    std::vector<V> turn, carry;            // the sign of `via`, and that times its ratio of scales
    std::vector<int32_t> via;              // for each link and lane, from the hub to the far end
    std::vector<V> hub, inverse, top;      // of each star: a link, 1 / conductance, its exponent
    std::vector<V> weight;                 // each edge's conductance, in its link's scale and sense
  };

 public:
  using Analysis = Stars;
  static constexpr bool kPlain = false;

  const int m, rows;

  Mesh(const Call<T>& call, const Stars& stars, Memory<L>&)
      : m(call.options.m), rows(call.options.n), call_(call), stars_(stars), shared_(!stars.links.empty()),
        mantissa_(m), exponent_(m), flux_(stars.count() + 1), rise_(rows), supply_(rows), size_(rows), touched_(rows) {
    for (Factor* f : {&factor_, &shifted_}) {
      for (auto* part : {&f->conductance, &f->exponent, &f->resistance, &f->turn, &f->carry})
        part->resize(stars.count() + 1);
      f->via.resize(int64_t(stars.count()) * L::kWidth);
      f->hub.assign(rows, L::all(-1)), f->inverse.resize(rows), f->top.resize(rows);
      f->weight.resize(m);
    }
  }

  // Each edge's sense along its link, that link, and ln c.
  int64_t matrix_size() const { return 3 * int64_t(m); }

  void load(Group<L>& g, int lane, const T* values) {
    read_edges(call_, values, tails_, heads_);
    std::vector<int32_t> part(rows), sink(rows, -1);
    std::iota(part.begin(), part.end(), 0);
    auto find = [&](int node) {
      while (part[node] != node) node = part[node] = part[part[node]];
      return node;
    };
    for (int e = 0; e < m; ++e) {
      const int tail = stars_.place[tails_[e]], head = stars_.place[heads_[e]];
      g.A[e][lane] = (tail < head) - (head < tail);
      if (!shared_) g.A[m + e][lane] = stars_.link(tail, head);
      part[find(tails_[e])] = find(heads_[e]);
    }
    // An imbalance within rounding goes to the greatest demand, and so keeps no dead edge alive.
    std::vector<T> b(rows), imbalance(rows);
    T total = 0;
    for (int i = 0; i < rows; ++i) {
      total += std::abs(b[i] = g.b[i][lane]);
      imbalance[find(i)] += b[i];
      if (int32_t& lowest = sink[find(i)]; lowest < 0 || b[i] < b[lowest]) lowest = i;
    }
    worst_[lane] = -call_.thresholds.consistency * total;
    for (int i = 0; i < rows; ++i) {
      const T excess = i == sink[find(i)] ? imbalance[find(i)] : 0;
      g.b[stars_.place[i]][lane] = b[i] - excess;
      g.ground[stars_.place[i]][lane] = i == sink[find(i)];
      worst_[lane] = std::max(worst_[lane], std::abs(excess) - call_.thresholds.consistency * total);
    }
  }

  Mask prepare(Group<L>& g) const {
    for (int e = 0; e < m; ++e) log_c(g)[e] = L::log(g.c[e]);
    return worst_ <= 0;
  }

  int place(int row) const { return stars_.place[row]; }

  void restore(const Group<L>&, const V* p, int lane, T* out) const {
    for (int i = 0; i < rows; ++i) out[i] = p[stars_.place[i]][lane];
  }

  void multiply(const Group<L>& g, const V* v, V* out) const {
    std::fill_n(out, rows, V{});
    for (int e = 0; e < m; ++e)
      for (int lane = 0; lane < L::kWidth; ++lane)
        if (const T sense = g.A[e][lane]; sense != 0) {
          const int link = link_of(g, e, lane);
          out[stars_.near_end(link)][lane] += sense * v[e][lane];
          out[stars_.ends[link]][lane] -= sense * v[e][lane];
        }
  }

  void evaluate(const Group<L>& g, const State<L>& at) { factor(g, at), supply(g, at); }

  void factor(const Group<L>& g, const State<L>& at) {
    const bool narrow = split(g, at.u);
    for (int e = 0; e < m; ++e) at.grown[e] = mantissa_[e] * g.c[e] * L::pow2(exponent_[e]);
    eliminate(g, narrow, factor_, [](int) { return L::all(1); });
  }

  void supply(const Group<L>& g, const State<L>& at) {
    std::fill(flux_.begin(), flux_.end(), Flux{});
    gather_supplies(&g, factor_);
    spread(factor_, true);
    for (int e = 0; e < m; ++e) deal(at.slope + e, m, g.A[e] * take(g, flux_, e) * g.inverse_c[e]);
    for (int i = 0; i < rows; ++i) deal(at.potential + i, rows, rise_[i]);
  }

  Mask strained(const Group<L>&) const { return Mask{}; }
  void rebase(const Group<L>&, const V*, Mask) const {}

  void factor_shifted(const Group<L>& g, const State<L>& at, const V* gain, V scale) {
    eliminate(g, split(g, at.u), shifted_, [&](int e) { return 1 + scale * gain[e] * at.slope[e]; });
  }

  void respond(const Group<L>& g, const State<L>& at, const V* v, bool shifted, V* drops) {
    const Factor& f = shifted ? shifted_ : factor_;
    std::fill(flux_.begin(), flux_.end(), Flux{});
    for (int e = 0; e < m; ++e) {
      const Flux slope = each([&](int k) { return at.slope[int64_t(k) * m + e]; });
      put(g, flux_, e, take(g, flux_, e) + f.weight[e] * g.c[e] * v[e] * slope);
    }
    for (int node = 0; node < rows; ++node) pass_on(f, node, Flux{});
    spread(f, false);
    for (int e = 0; e < m; ++e) deal(drops + e, m, g.A[e] * take(g, flux_, e));
  }

  // The transpose of `respond`: of `spread`, and then of `pass_on`.
  void pull_back(const Group<L>& g, const State<L>&, const V* currents, V* z, V* flows) {
    const Factor& f = shifted_;
    V* flux = flux_.data();
    std::fill(flux_.begin(), flux_.end(), V{});
    for (int e = 0; e < m; ++e) put(g, flux_, e, take(g, flux_, e) + g.A[e] * currents[e]);
    for (int node = 0; node < rows; ++node) {
      const int begin = stars_.starts[node], end = stars_.starts[node + 1];
      V sum{};
      for (int a = begin; a < end; ++a) sum += flux[a];
      rise_[node] = sum;
      for (int a = begin; a < end && end - begin > 1; ++a)
        scatter(f, a, f.turn[a] * (flux[a] - f.conductance[a] * f.resistance[a] * sum));
    }
    flux[stars_.count()] = V{};
    const V most = L::round(L::all(call_.thresholds.most_resistance / L::kLn2));
    for (int node = rows - 1; node >= 0; --node) {
      const int begin = stars_.starts[node], end = stars_.starts[node + 1];
      V rise = rise_[node];
      for (int a = begin; a < end; ++a) {
        const int32_t* via = &f.via[int64_t(a) * L::kWidth];
        flux[a] = f.carry[a] * gather(flux, [&](int lane) { return via[lane]; });
        rise -= f.conductance[a] * flux[a];
      }
      for (int a = begin; a < end; ++a) flux[a] += f.resistance[a] * rise;
      rise_[node] = rise * f.inverse[node] * L::pow2(L::min(-f.top[node], most));
    }
    for (int e = 0; e < m; ++e) flows[e] = f.weight[e] * take(g, flux_, e);
    if (call_.bar_A.size || call_.bar_b.size) ground(g, f, z);
  }

 private:
  // Potentials from each node's rise over its hub. They are measured from the greatest demand, which
  // is alive: from a dead node, those of the live ones would be huge and all but equal.
  void ground(const Group<L>& g, const Factor& f, V* z) {
    for (int lane = 0; lane < L::kWidth; ++lane) {
      auto joined = [&](int node) { return f.inverse[node][lane] != 0; };
      for (int node = 0; node < rows; ++node) z[node][lane] = 0, touched_[node] = g.ground[node][lane] != 0;
      for (int node = 0; node < rows; ++node)
        if (touched_[node] && joined(node)) {
          const int hub = hub_of(f, node, lane);
          z[hub][lane] = z[node][lane] - rise_[node][lane], touched_[hub] = true;
        }
      for (int node = rows - 1; node >= 0; --node)
        if (!touched_[node] && joined(node)) z[node][lane] = z[hub_of(f, node, lane)][lane] + rise_[node][lane];
    }
  }

  // Adds to the link from the hub to the far end of link `a`.
  void scatter(const Factor& f, int a, Flux value) {
    const int32_t* via = &f.via[int64_t(a) * L::kWidth];
    Flux* flux = flux_.data();
    if constexpr (Alike) {
      flux[via[0]] += value;
    } else {
#pragma GCC unroll 16
      for (int lane = 0; lane < L::kWidth; ++lane) flux[via[lane]][lane] += value[lane];
    }
  }

  template <class Part>
  static Flux each(Part part) {
    if constexpr (Alike) return Flux::of(part);
    else return part(0);
  }

  static V part(const Flux& flux, int k) {
    if constexpr (Alike) return flux[k];
    else return flux;
  }

  static void deal(V* to, int64_t stride, const Flux& flux) {
    for (int k = 0; k < kParts; ++k) to[k * stride] = part(flux, k);
  }

  V* log_c(const Group<L>& g) const { return g.A + 2 * m; }

  int link_of(const Group<L>& g, int e, int lane) const { return shared_ ? stars_.links[e] : int(g.A[m + e][lane]); }

  template <class Value, class Index>
  static Value gather(const Value* values, Index index) {
    if constexpr (Alike) {
      return values[index(0)];
    } else {
      V out{};
#pragma GCC unroll 16
      for (int lane = 0; lane < L::kWidth; ++lane) out[lane] = values[index(lane)][lane];
      return out;
    }
  }

  template <class Value>
  Value take(const Group<L>& g, const std::vector<Value>& links, int e) const {
    if (shared_) return links[stars_.links[e]];
    return gather(links.data(), [&](int lane) { return int(g.A[m + e][lane]); });
  }

  template <class Value>
  void put(const Group<L>& g, std::vector<Value>& links, int e, Value value) const {
    if (shared_) links[stars_.links[e]] = value;
    else if constexpr (Alike) links[int(g.A[m + e][0])] = value;
    else
      for (int lane = 0; lane < L::kWidth; ++lane) links[int(g.A[m + e][lane])][lane] = value[lane];
  }

  // Each conductance as a mantissa and an exponent. Returns whether every lane needs just one.
  bool split(const Group<L>& g, const V* u) {
    V most = L::all(-L::infinity()), least = L::all(L::infinity());
    for (int e = 0; e < m; ++e) {
      mantissa_[e] = u[e] - log_c(g)[e];
      most = L::max(most, mantissa_[e]), least = L::min(least, mantissa_[e]);
    }
    const Mask wide = most - least > kNarrow;
    for (int e = 0; e < m; ++e) {
      exponent_[e] = L::round((wide ? mantissa_[e] : most) * (1 / L::kLn2));
      mantissa_[e] = L::remainder(mantissa_[e], exponent_[e]);
    }
    L::exp(mantissa_.data(), mantissa_.data(), m);
    return !L::any(wide);
  }

  // A link's exponent is that of the widest bottleneck on the paths that it stands for.
  void find_exponents(const Group<L>& g, Factor& f) const {
    std::fill(f.exponent.begin(), f.exponent.end(), L::all(kAbsent));
    for (int e = 0; e < m; ++e) put(g, f.exponent, e, L::max(take(g, f.exponent, e), exponent_[e]));
    V* exponent = f.exponent.data();
    auto open = [&](int node) {
      V top = L::all(kAbsent);
      for (int a = stars_.starts[node]; a < stars_.starts[node + 1]; ++a) top = L::max(top, exponent[a]);
      f.top[node] = top;
    };
    join<L>(stars_, exponent, open, [=](int, int a) {
      return [=, own = exponent[a]](auto span, auto widest, int from, int) {
        return span.max(widest, span.min(span.each(own), span.read(exponent + from)));
      };
    });
  }

  template <class Multiplier>
  void eliminate(const Group<L>& g, bool narrow, Factor& f, Multiplier multiplier) {
    if (narrow) std::fill(f.top.begin(), f.top.end(), exponent_[0]);
    else find_exponents(g, f);
    std::fill(f.conductance.begin(), f.conductance.end(), V{});
    for (int e = 0; e < m; ++e) {
      const V scaled = narrow ? mantissa_[e] : mantissa_[e] * L::pow2(exponent_[e] - take(g, f.exponent, e));
      f.weight[e] = scaled * g.A[e];
      put(g, f.conductance, e, take(g, f.conductance, e) + L::abs(f.weight[e]) * multiplier(e));
    }
    if (narrow) join_stars<true>(f);
    else join_stars<false>(f);
  }

  // Scaling by a power of two is exact, so a narrow lane rounds alike in both versions.
  template <bool Narrow>
  __attribute__((noinline)) void join_stars(Factor& f) const {
    V *conductance = f.conductance.data(), *resistance = f.resistance.data();
    const V* exponent = f.exponent.data();
    auto open = [&](int node) {
      const int begin = stars_.starts[node], end = stars_.starts[node + 1];
      V total{}, widest{}, hub{};
      for (int a = begin; a < end; ++a) {
        resistance[a] = Narrow ? L::all(1) : L::small_pow2(exponent[a] - f.top[node]);
        const V own = Narrow ? conductance[a] : conductance[a] * resistance[a];
        total += own;
        hub = L::abs(own) > widest ? L::all(a - begin) : hub;
        widest = L::max(widest, L::abs(own));
      }
      // A negative total means an indefinite matrix, and the step that asked for it is rejected.
      const V inverse = f.inverse[node] = total > 0 ? 1 / total : widest == 0 ? total : L::all(L::not_a_number());
      if (L::any(hub != f.hub[node])) reroute(f, node, hub);
      for (int a = begin; a < end; ++a) {
        resistance[a] *= inverse;
        f.carry[a] = f.turn[a];
        if constexpr (!Narrow) {
          const int32_t* via = &f.via[int64_t(a) * L::kWidth];
          f.carry[a] *= L::pow2(exponent[a] - gather(exponent, [&](int k) { return via[k]; }));
        }
      }
    };
    join<L>(stars_, conductance, open, [&](int node, int a) {
      const V ratio = conductance[a] * f.inverse[node], below = Narrow ? V{} : exponent[a] - f.top[node];
      return [=](auto span, auto sum, int from, int to) {
        auto other = span.read(conductance + from);
        if constexpr (!Narrow)
          other *= span.small_pow2(span.read(exponent + from) - span.read(exponent + to) + span.each(below));
        return sum + span.each(ratio) * other;
      };
    });
  }

  void reroute(Factor& f, int node, V hub) const {
    const int begin = stars_.starts[node], end = stars_.starts[node + 1];
    for (int lane = 0; lane < L::kWidth; ++lane) {
      if (hub[lane] == f.hub[node][lane]) continue;
      for (int a = begin, widest = begin + int(hub[lane]); a < end; ++a) {
        f.via[int64_t(a) * L::kWidth + lane] = stars_.link(stars_.ends[widest], stars_.ends[a]);
        f.turn[a][lane] = (widest < a) - (a < widest);
      }
    }
    f.hub[node] = hub;
  }

  int hub_of(const Factor& f, int node, int lane) const {
    return stars_.ends[stars_.starts[node] + int(f.hub[node][lane])];
  }

  // Moves the currents along a star's links to the links from its hub, which cross the same cuts.
  void pass_on(const Factor& f, int node, Flux rise) {
    const int begin = stars_.starts[node], end = stars_.starts[node + 1];
    Flux* flux = flux_.data();
    for (int a = begin; a < end; ++a) rise += flux[a] * f.resistance[a];
    rise_[node] = rise;
    if (end - begin < 2) return;
    for (int a = begin; a < end; ++a) scatter(f, a, (flux[a] - f.conductance[a] * rise) * f.carry[a]);
  }

  // A supply moves whole to the hub, so that those of a live part cancel exactly.
  void gather_supplies(const Group<L>* g, const Factor& f) {
    for (int node = 0; node < rows; ++node) {
      supply_[node] = each([&](int k) { return g[k].b[node]; });
      size_[node] = each([&](int k) { return L::abs(g[k].b[node]); });
      touched_[node] = Alike || L::any(g->b[node] != 0);
    }
    const T rounding = call_.thresholds.rank;
    for (int node = 0; node < rows; ++node) {
      const int begin = stars_.starts[node];
      rise_[node] = Flux{};
      if (!touched_[node] || begin == stars_.starts[node + 1]) continue;
      touched_[stars_.ends[begin]] = true;
      const Flux supply = each([&](int k) {
        const V own = part(supply_[node], k);
        return ((L::abs(own) > rounding * part(size_[node], k)) & (f.inverse[node] != 0)) ? own : V{};
      });
      const Flux size = each([&](int k) { return part(supply, k) != 0 ? part(size_[node], k) : V{}; });
      pass_on(f, node, supply * L::pow2(-f.top[node]) * f.inverse[node]);
      if constexpr (Alike) {
        const int hub = hub_of(f, node, 0);
        supply_[hub] += supply, size_[hub] = each([&](int k) { return L::max(size_[hub][k], size[k]); });
      } else {
        for (int lane = 0; lane < L::kWidth; ++lane) {
          if (supply[lane] == 0) continue;
          const int hub = hub_of(f, node, lane);
          supply_[hub][lane] += supply[lane], size_[hub][lane] = std::max(size_[hub][lane], size[lane]);
        }
      }
    }
  }

  // Back substitution. It leaves in flux_ the drop along each link, and if asked the potentials in rise_.
  void spread(const Factor& f, bool potentials) {
    Flux* drop = flux_.data();
    drop[stars_.count()] = Flux{};
    for (int node = rows - 1; node >= 0; --node) {
      const int begin = stars_.starts[node], end = stars_.starts[node + 1];
      Flux above = rise_[node];  // the hub
      if (end - begin == 1) drop[begin] = above;
      else {
        for (int a = end - 1; a >= begin; --a) {  // in one direction, which the CPU can fetch ahead
          const int32_t* via = &f.via[int64_t(a) * L::kWidth];
          drop[a] = f.turn[a] * gather(drop, [&](int lane) { return via[lane]; });
          above -= f.conductance[a] * f.resistance[a] * drop[a];
        }
        for (int a = begin; a < end; ++a) drop[a] += above;
      }
      if (!potentials) continue;
      rise_[node] = Flux{};
      if (begin == end) continue;
      above += gather(rise_.data(), [&](int lane) { return hub_of(f, node, lane); });
      rise_[node] = each([&](int k) { return f.inverse[node] == 0 ? V{} : part(above, k); });
    }
  }

  const Call<T>& call_;
  const Stars& stars_;
  const bool shared_;
  Factor factor_, shifted_;
  std::vector<V> mantissa_, exponent_;
  std::vector<Flux> flux_, rise_, supply_, size_;
  std::vector<char> touched_;
  std::vector<int32_t> tails_, heads_;
  V worst_{};
};

template <class L>
constexpr int kPack<Mesh<L, true>> = kMeshPack;

}  // namespace physarum
