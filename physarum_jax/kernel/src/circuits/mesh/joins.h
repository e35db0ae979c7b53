// The walk of star-mesh elimination over every pair of links of every star.
#pragma once

#include <array>

#include "circuits/mesh/stars.h"
#include "lanes/spans.h"

namespace physarum {

// The stars of a chain share their last links, so they update each joining link in one pass.
template <class L, class Term, int... K>
void join_chain(const Stars& stars, int first, const Stars::Run*& next_run, typename L::V* values, const Term& term,
                std::integer_sequence<int, K...>) {
  const int last = first + sizeof...(K) - 1, end = stars.starts[last + 1];
  const int back[] = {end - stars.starts[first + K + 1]...};
  const Stars::Run* run = next_run;
  for (int a = stars.starts[last]; a + 1 < end; ++a) {
    const std::array updates{term(first + K, a - back[K])...};
    for (int from = a + 1; from < end;) {
      const auto [to, length] = *run++;
      spans<L>(length, [&, to = to](auto span, int k) {
        auto value = span.read(values + to + k);
        ((value = updates[K](span, value, from + k - back[K], to + k)), ...);
        span.write(values + to + k, value);
      });
      from += length;
    }
  }
  next_run = run;
}

// Calls open(node) once the values of a star's links are final. For a link `a` of that star and a later
// one, `from`, the link `to` between their far ends then takes term(node, a)(span, its value, from, to).
template <class L, class Open, class Term>
__attribute__((flatten)) void join(const Stars& stars, typename L::V* values, Open open, Term term) {
  const Stars::Run* run = stars.runs.data();
  for (size_t chain = 0; chain + 1 < stars.chains.size(); ++chain) {
    const int first = stars.chains[chain], stop = stars.chains[chain + 1];
    for (int node = first; node < stop; ++node) {
      open(node);
      for (int later = node + 1, a = stars.starts[node]; later < stop; ++later, ++a) {
        const auto update = term(node, a);
        const int to = stars.starts[later];
        spans<L>(stars.starts[later + 1] - to, [&](auto span, int k) {
          span.write(values + to + k, update(span, span.read(values + to + k), a + 1 + k, to + k));
        });
      }
    }
    static_assert(Stars::kLongestChain == 4);
    auto rest = [&](auto sequence) { join_chain<L>(stars, first, run, values, term, sequence); };
    switch (stop - first) {
      case 1: rest(std::make_integer_sequence<int, 1>{}); break;
      case 2: rest(std::make_integer_sequence<int, 2>{}); break;
      case 3: rest(std::make_integer_sequence<int, 3>{}); break;
      default: rest(std::make_integer_sequence<int, 4>{});
    }
  }
}

}  // namespace physarum
