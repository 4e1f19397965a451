// What device="auto" runs on a GPU before it trusts it: a recursion through exp and log.
#include <seqpost/model.h>

template <class T>
struct Probe {
  struct State {
    T level;
  };

  T rate;

  SP_FN Probe(const sp::Parameters<T>& p) : rate(p[0]) {}

  SP_FN State start() const { return {rate}; }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    state.level = 0.5 * sp::log(1 + sp::exp(state.level + rate * row[0]));
    return -sp::exp(state.level);
  }
};

SEQPOST_MODEL(probe, Probe<T>)
