// Memory that notices what a GPU would punish, or silently get wrong.
#pragma once

#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

namespace standin {

struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Time advances at each launch, block and barrier. Two threads race if they touch a word, one of
// them writing, with no barrier between them or from different blocks of one launch.
struct Clock {
  std::uint32_t now = 1, block_began = 1, launch_began = 1;
  std::uint32_t thread = 0;
  bool check_races = true;

  bool concurrent(std::uint32_t time, std::uint32_t other) const {
    if (!check_races) return false;
    return time == now ? other != thread : time >= launch_began && time < block_began;
  }
};

class Memory {
 public:
  Memory(const char* space, std::size_t size)
      : space_(space), bytes_(size, kPoison), words_((size + 3) / 4) {}

  std::size_t size() const { return bytes_.size(); }

  void read(std::int64_t at, void* to, int size, const Clock& clock) {
    check_access(at, size);
    for (Word* word = &words_[at / 4]; word <= &words_[(at + size - 1) / 4]; ++word) {
      // The compiler may widen a load from the stack over a struct's padding.
      const bool is_padding = word > &words_[at / 4] && std::string_view(space_) == "local";
      if (!word->written && !is_padding) fail("read of uninitialised", at);
      if (clock.concurrent(word->written, word->writer)) fail("race (read after write) in", at);
      word->reader = word->read == clock.now && word->reader != clock.thread ? kMany : clock.thread;
      word->read = clock.now;
    }
    std::memcpy(to, &bytes_[at], size);
  }

  void write(std::int64_t at, const void* from, int size, const Clock& clock) {
    check_access(at, size);
    for (Word* word = &words_[at / 4]; word <= &words_[(at + size - 1) / 4]; ++word) {
      if (clock.concurrent(word->read, word->reader)) fail("race (write after read) in", at);
      if (clock.concurrent(word->written, word->writer)) fail("race (two writes) in", at);
      word->written = clock.now;
      word->writer = clock.thread;
    }
    std::memcpy(&bytes_[at], from, size);
  }

  // Copying a struct copies its padding too, which is no fault. So a word that was never written
  // travels as a mark, and is still unwritten where it lands.
  void read_for_copy(std::int64_t at, void* to, int size) const {
    check_access(at, size);
    std::memcpy(to, &bytes_[at], size);
    for (int i = 0; i < size / 4; ++i) {
      if (!words_[at / 4 + i].written) std::memcpy(static_cast<char*>(to) + 4 * i, &kUnwritten, 4);
    }
  }

  void forget_marked_words(std::int64_t at, int size) {
    for (int i = 0; i < size / 4; ++i) {
      if (!std::memcmp(&bytes_[at + 4 * i], &kUnwritten, 4)) words_[at / 4 + i].written = 0;
    }
  }

  // Copies between launches.
  const std::uint8_t* source(std::int64_t at, std::size_t size) const {
    check_range(at, size);
    for (std::size_t i = at / 4; i < (at + size + 3) / 4; ++i) {
      if (!words_[i].written) fail("copy of uninitialised", 4 * i);
    }
    return bytes_.data() + at;
  }

  std::uint8_t* target(std::int64_t at, std::size_t size) {
    check_range(at, size);
    for (std::size_t i = at / 4; i < (at + size + 3) / 4; ++i) words_[i] = {1, 0, 0, 0};
    return bytes_.data() + at;
  }

 private:
  static constexpr std::uint8_t kPoison = 0xff;
  static constexpr std::uint32_t kUnwritten = 0xfff8beef;  // part of a NaN in either precision
  static constexpr std::uint32_t kMany = ~0u;
  struct Word {
    std::uint32_t written = 0, writer = 0, read = 0, reader = 0;
  };

  void check_range(std::int64_t at, std::size_t size) const {
    if (at < 0 || at + size > bytes_.size()) fail("out-of-bounds access to", at);
  }
  void check_access(std::int64_t at, int size) const {
    check_range(at, size);
    if (at & (size - 1)) fail("misaligned access to", at);
  }
  [[noreturn]] void fail(const char* what, std::int64_t at) const {
    throw Fault(std::string(what) + " " + space_ + " memory, at byte " + std::to_string(at) +
                " of " + std::to_string(bytes_.size()));
  }

  const char* space_;
  std::vector<std::uint8_t> bytes_;
  std::vector<Word> words_;
};

}  // namespace standin
