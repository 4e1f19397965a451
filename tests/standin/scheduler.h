// Runs a grid. Each thread is a fiber, its own registers and program counter, which runs until it
// must wait for others at a barrier or a shuffle.
#pragma once

#include <algorithm>
#include <numeric>
#include <random>

#include "machine.h"

namespace standin {

enum class Order { forward, backward, shuffled };

class Scheduler {
 public:
  Scheduler(const Kernel& kernel, Machine& machine, Order order)
      : kernel_(kernel), machine_(machine), order_(order), random_(machine.clock.now) {}

  void run_grid(unsigned blocks, unsigned threads, unsigned dynamic_bytes) {
    machine_.clock.launch_began = ++machine_.clock.now;
    fibers_.resize(threads);
    for (const unsigned block : ordered(blocks)) {
      machine_.local.assign(threads, Memory("local", kernel_.local_bytes));
      machine_.shared.clear();
      for (const auto size : kernel_.shared_sizes) {
        machine_.shared.emplace_back("shared", size < 0 ? dynamic_bytes : size);
      }
      for (unsigned thread = 0; thread < threads; ++thread) {
        Fiber& fiber = fibers_[thread];
        fiber.registers = kernel_.registers;
        fiber.registers[kThreadIndex] = thread;
        fiber.registers[kBlockIndex] = block;
        fiber.registers[kBlockSize] = threads;
        fiber.registers[kGridSize] = blocks;
        fiber.at = kernel_.code.data();
        fiber.waiting = false;
      }
      machine_.clock.block_began = ++machine_.clock.now;
      run_block();
    }
  }

 private:
  static constexpr unsigned kWarp = 32;
  struct Fiber {
    std::vector<Bits> registers;
    const Instruction* at;
    bool waiting;
  };

  std::vector<unsigned> ordered(unsigned count) {
    std::vector<unsigned> indices(count);
    std::iota(indices.begin(), indices.end(), 0);
    if (order_ == Order::backward) std::reverse(indices.begin(), indices.end());
    if (order_ == Order::shuffled) std::shuffle(indices.begin(), indices.end(), random_);
    return indices;
  }

  void run_block() {
    const auto threads = ordered(fibers_.size());
    for (;;) {
      for (const unsigned thread : threads) {
        if (!fibers_[thread].waiting) resume(thread);
      }
      bool shuffled = false;
      for (unsigned first = 0; first < fibers_.size(); first += kWarp) shuffled |= shuffle(first);
      if (shuffled) continue;
      const auto has_exited = [](const Fiber& fiber) { return fiber.at->flow == Flow::exit; };
      if (std::all_of(fibers_.begin(), fibers_.end(), has_exited)) return;
      const Instruction* barrier = fibers_[0].at;
      for (Fiber& fiber : fibers_) {
        if (fiber.at != barrier || barrier->flow != Flow::barrier) {
          throw Fault("the threads of a block do not all reach the same barrier or shuffle");
        }
        release(fiber);
      }
      ++machine_.clock.now;
    }
  }

  static void release(Fiber& fiber) {
    ++fiber.at;
    fiber.waiting = false;
  }

  void resume(unsigned thread) {
    Fiber& fiber = fibers_[thread];
    Bits* registers = fiber.registers.data();
    const Instruction* in = fiber.at;
    machine_.clock.thread = thread;
    try {
      for (;;) {
        if (in->guard >= 0 && bool(registers[in->guard] & 1) != in->guard_value) {
          ++in;
        } else if (in->action) {
          in->action(*in, registers, machine_);
          ++in;
        } else if (in->flow == Flow::branch) {
          in = &kernel_.code[in->offset];
        } else {
          break;
        }
      }
    } catch (const Fault& fault) {
      throw Fault(fault.what() + (", by thread " + std::to_string(thread) + " at " + in->text));
    }
    fiber.at = in;
    fiber.waiting = true;
  }

  // Operands: result, value, distance, clamp, member mask, and the optional "in range" predicate.
  bool shuffle(unsigned first) {
    Fiber* warp = &fibers_[first];
    const Instruction& in = *warp->at;
    if (!is_shuffle(in.flow)) return false;
    if (first + kWarp > fibers_.size()) throw Fault("a shuffle in an incomplete warp");
    Bits values[kWarp];
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      if (warp[lane].at != &in) return false;
      values[lane] = warp[lane].registers[in.operands[1]];
    }
    for (int lane = 0; lane < int(kWarp); ++lane) {
      Bits* r = warp[lane].registers.data();
      if (std::uint32_t(r[in.operands[4]]) != ~0u || std::uint32_t(r[in.operands[3]]) >> 8) {
        throw Fault("unknown instruction: a shuffle among part of a warp");
      }
      const int distance = r[in.operands[2]] & 31, limit = r[in.operands[3]] & 31;
      const int source = in.flow == Flow::shuffle_up     ? lane - distance
                         : in.flow == Flow::shuffle_down ? lane + distance
                                                         : lane ^ distance;
      const bool in_range = in.flow == Flow::shuffle_up ? source >= limit : source <= limit;
      r[in.operands[0]] = std::uint32_t(values[in_range ? source : lane]);
      if (in.operands[5]) r[in.operands[5]] = in_range;
      release(warp[lane]);
    }
    return true;
  }

  const Kernel& kernel_;
  Machine& machine_;
  Order order_;
  std::mt19937 random_;
  std::vector<Fiber> fibers_;
};

}  // namespace standin
