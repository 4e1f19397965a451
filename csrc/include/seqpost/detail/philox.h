// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), lane by lane.
#pragma once

#include "../lanes.h"

namespace sp::detail {

// Each 32-bit word sits in a 64-bit lane, which is the shape of the widening multiply. The upper
// halves hold leftovers that the multiply ignores.
template <int U>
SP_FN void philox(Vec<std::uint64_t> (&words)[U][4], std::uint64_t key) {
  std::uint32_t key0 = std::uint32_t(key), key1 = std::uint32_t(key >> 32);
  SP_UNROLL for (int round = 0; round < 10; ++round) {
    SP_EACH_PART {
      auto& w = words[u];
      const auto first = multiply_low_words(w[0], 0xD2511F53u);
      const auto second = multiply_low_words(w[2], 0xCD9E8D57u);
      w[0] = (second >> 32) ^ w[1] ^ std::uint64_t(key0);
      w[1] = second;
      w[2] = (first >> 32) ^ w[3] ^ std::uint64_t(key1);
      w[3] = first;
    }
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
  SP_EACH_PART {
    SP_UNROLL for (int i = 0; i < 4; ++i) words[u][i] &= std::uint64_t(0xFFFFFFFFu);
  }
}

// 52 random bits as a number strictly between 0 and 1.
SP_FN Vec<double> to_uniform(Vec<std::uint64_t> high, Vec<std::uint64_t> low) {
  const Vec<std::uint64_t> bits = (high << 20) | (low >> 12) | (std::uint64_t(1023) << 52);
  return bit_cast<Vec<double>>(bits) - (1 - 0x1p-53);
}

}  // namespace sp::detail
