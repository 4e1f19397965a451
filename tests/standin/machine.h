// What a decoded kernel is, and the state that it runs against.
#pragma once

#include <map>
#include <memory>

#include "memory.h"

namespace standin {

using Bits = std::uint64_t;

// A device address is not one that the host can map, so a host that follows it crashes. Addresses
// are never reused, and each allocation sits far from the next.
class Heap {
 public:
  Bits allocate(std::size_t size, int device) {
    blocks_.push_back({std::make_unique<Memory>("global", size), device});
    used_[device] += size;
    return kMarker | Bits(blocks_.size() - 1) << 32 | kMargin;
  }

  void release(Bits address, int device) {
    const auto [memory, at] = find(address, device);
    if (at) throw Fault("freeing the middle of an allocation");
    used_[device] -= memory->size();
    blocks_[(address ^ kMarker) >> 32].memory.reset();
  }

  std::pair<Memory*, std::int64_t> find(Bits address, int device) const {
    const Bits index = (address ^ kMarker) >> 32;
    if (index >= blocks_.size()) throw Fault("access to an address that is not device memory");
    if (!blocks_[index].memory) throw Fault("access to freed memory");
    if (blocks_[index].device != device) throw Fault("access to another device's memory");
    return {blocks_[index].memory.get(), std::int64_t(std::uint32_t(address)) - kMargin};
  }

  std::size_t used(int device) { return used_[device]; }

 private:
  static constexpr Bits kMarker = Bits(1) << 54;
  static constexpr std::int64_t kMargin = 1 << 30;
  struct Block {
    std::unique_ptr<Memory> memory;
    int device;
  };
  std::vector<Block> blocks_;
  std::map<int, std::size_t> used_;
};

// Each shared array has an address range of its own, so an overrun cannot land in its neighbour.
constexpr int kSharedShift = 20;
constexpr std::int64_t kSharedMargin = 1 << 19;

struct Machine {
  Heap heap;
  Clock clock;
  int device = 0;
  std::vector<std::uint8_t> parameters;
  std::vector<Memory> shared;
  std::vector<Memory> local;  // for each thread of the block
  float ex2_error = 0;        // for imitating a faulty card
};

enum class Flow { next, branch, barrier, shuffle_up, shuffle_down, shuffle_xor, exit };

inline bool is_shuffle(Flow flow) { return flow >= Flow::shuffle_up && flow <= Flow::shuffle_xor; }

struct Instruction;
using Action = void (*)(const Instruction&, Bits* registers, Machine&);

// Operands are indices into a thread's registers, where constants also live.
struct Instruction {
  Action action = nullptr;
  Flow flow = Flow::next;
  int guard = -1;
  bool guard_value = true;
  int operands[7] = {};
  int count = 1;            // the elements of a vector load or store
  std::int64_t offset = 0;  // of an address, or a branch's target
  bool is_copy = false;     // a load from the stack whose values are only stored there again
  std::string text;
};

enum Special { kThreadIndex, kBlockIndex, kBlockSize, kGridSize, kSpecials };

struct Kernel {
  std::string name;
  std::vector<Instruction> code;
  std::vector<Bits> registers;             // a thread's registers at its start
  std::vector<std::int64_t> shared_sizes;  // -1 for the array that a launch sizes
  std::size_t parameter_bytes = 0, local_bytes = 0;
  unsigned most_threads = 1024;
};

}  // namespace standin
