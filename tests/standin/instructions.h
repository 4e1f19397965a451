// The meaning of each PTX instruction. Whatever is not listed here is an error.
#pragma once

#include <algorithm>
#include <bit>
#include <cfenv>
#include <cmath>
#include <limits>
#include <unordered_map>

#include "machine.h"

namespace standin {

template <class T>
T as(Bits bits) {
  T value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// Signed values are extended, as a load into a wider register requires.
template <class T>
Bits bits_of(T value) {
  if constexpr (std::is_same_v<T, float>) {
    return std::bit_cast<std::uint32_t>(value);
  } else if constexpr (std::is_same_v<T, double>) {
    return std::bit_cast<Bits>(value);
  } else {
    return Bits(value);
  }
}

class InstructionSet {
 public:
  InstructionSet() {
    integer<std::int16_t>("s16");
    integer<std::uint16_t>("u16");
    integer<std::uint16_t>("b16");
    integer<std::int32_t>("s32");
    integer<std::uint32_t>("u32");
    integer<std::uint32_t>("b32");
    integer<std::int64_t>("s64");
    integer<std::uint64_t>("u64");
    integer<std::uint64_t>("b64");
    real<float>("f32");
    real<double>("f64");
    odds_and_ends();
  }

  Action find(const std::string& name) const {
    const auto found = actions_.find(name);
    if (found == actions_.end()) throw Fault("unknown instruction " + name);
    return found->second;
  }

 private:
  template <class T>
  static void insert_bits(const Instruction& in, Bits* r, Machine&) {
    const Bits from = r[in.operands[1]], into = r[in.operands[2]];
    const Bits start = r[in.operands[3]] & 255, length = r[in.operands[4]] & 255;
    const Bits ones = length < 64 ? (Bits(1) << length) - 1 : ~Bits(0);
    r[in.operands[0]] = T(start < 64 ? (into & ~(ones << start)) | (from & ones) << start : into);
  }

  enum class Space { generic, global, shared, local };
  // A generic address with one of these bits is in that space.
  static constexpr Bits kLocalWindow = Bits(1) << 56, kSharedWindow = Bits(1) << 57;

// `a`, `b` and `c` are the sources, read as T. The destination is operand 0.
#define DEFINE(name, T, Result, expression)                                                \
  actions_[name] = [](const Instruction& in, Bits* r, [[maybe_unused]] Machine& machine) { \
    [[maybe_unused]] const T a = as<T>(r[in.operands[1]]), b = as<T>(r[in.operands[2]]),   \
                             c = as<T>(r[in.operands[3]]);                                 \
    r[in.operands[0]] = bits_of<Result>(Result(expression));                               \
  }

  template <class T>
  void any_type(const std::string& type) {
    DEFINE("mov." + type, T, T, a);
    DEFINE("selp." + type, T, T, r[in.operands[3]] & 1 ? a : b);
    DEFINE("setp.eq." + type, T, bool, a == b);
    DEFINE("setp.ne." + type, T, bool, a<b || a> b);
    DEFINE("setp.lt." + type, T, bool, a < b);
    DEFINE("setp.le." + type, T, bool, a <= b);
    DEFINE("setp.gt." + type, T, bool, a > b);
    DEFINE("setp.ge." + type, T, bool, a >= b);
    moves<T>(type);
  }

  template <class T>
  void moves(const std::string& type) {
    actions_["ld.param." + type] = [](const Instruction& in, Bits* r, Machine& machine) {
      const Bits at = r[in.operands[in.count]] + in.offset;
      if (at + in.count * sizeof(T) > machine.parameters.size()) throw Fault("no such parameter");
      for (int i = 0; i < in.count; ++i) {
        T value;
        std::memcpy(&value, &machine.parameters[at + i * sizeof(T)], sizeof(T));
        r[in.operands[i]] = bits_of(value);
      }
    };
    actions_["ld.global." + type] = actions_["ld.global.nc." + type] = load<T, Space::global>;
    actions_["ld." + type] = load<T, Space::generic>;
    actions_["st." + type] = store<T, Space::generic>;
    actions_["st.global." + type] = store<T, Space::global>;
    actions_["ld.shared." + type] = load<T, Space::shared>;
    actions_["st.shared." + type] = store<T, Space::shared>;
    actions_["ld.local." + type] = load<T, Space::local>;
    actions_["st.local." + type] = store<T, Space::local>;
  }

  template <Space In>
  static std::pair<Memory*, std::int64_t> locate(Bits address, Machine& machine) {
    if constexpr (In == Space::generic) {
      if (address & kLocalWindow) return locate<Space::local>(address ^ kLocalWindow, machine);
      if (address & kSharedWindow) return locate<Space::shared>(address ^ kSharedWindow, machine);
      return locate<Space::global>(address, machine);
    }
    if (In == Space::global) return machine.heap.find(address, machine.device);
    if (In == Space::local) return {&machine.local[machine.clock.thread], std::int64_t(address)};
    const std::uint32_t index = std::uint32_t(address) >> kSharedShift;
    if (index >= machine.shared.size()) throw Fault("out-of-bounds access to shared memory");
    return {&machine.shared[index], std::int64_t(address % (1 << kSharedShift)) - kSharedMargin};
  }

  template <class T, Space In>
  static void load(const Instruction& in, Bits* r, Machine& machine) {
    const auto [memory, at] = locate<In>(r[in.operands[in.count]] + in.offset, machine);
    T values[4];
    if (in.is_copy) {
      memory->read_for_copy(at, values, in.count * sizeof(T));
    } else {
      memory->read(at, values, in.count * sizeof(T), machine.clock);
    }
    for (int i = 0; i < in.count; ++i) r[in.operands[i]] = bits_of(values[i]);
  }

  template <class T, Space In>
  static void store(const Instruction& in, Bits* r, Machine& machine) {
    const auto [memory, at] = locate<In>(r[in.operands[0]] + in.offset, machine);
    T values[4];
    for (int i = 0; i < in.count; ++i) values[i] = as<T>(r[in.operands[i + 1]]);
    memory->write(at, values, in.count * sizeof(T), machine.clock);
    if (In == Space::local) memory->forget_marked_words(at, in.count * sizeof(T));
  }

  template <class T>
  static T divisor(T value) {
    if (value == 0) throw Fault("integer division by zero");
    return value;
  }

  template <class To>
  static To saturated(double value) {
    using Limits = std::numeric_limits<To>;
    if (std::isnan(value)) return 0;
    if (value >= double(Limits::max())) return Limits::max();
    return value <= double(Limits::min()) ? Limits::min() : To(value);
  }

  template <class T>
  void integer(const std::string& type) {
    using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
    static constexpr unsigned size = 8 * sizeof(T);
    any_type<T>(type);
    DEFINE("add." + type, T, T, Bits(a) + Bits(b));
    DEFINE("sub." + type, T, T, Bits(a) - Bits(b));
    DEFINE("neg." + type, T, T, -Bits(a));
    DEFINE("abs." + type, T, T, a > 0 ? Bits(a) : -Bits(a));
    DEFINE("mul.lo." + type, T, T, Bits(a) * Bits(b));
    DEFINE("mul.hi." + type, T, T, Wide(a) * Wide(b) >> size);
    DEFINE("mul.wide." + type, T, Bits, Bits(a) * Bits(b));
    DEFINE("mad.lo." + type, T, T, Bits(a) * Bits(b) + Bits(c));
    DEFINE("mad.wide." + type, T, Bits, Bits(a) * Bits(b) + r[in.operands[3]]);
    DEFINE("div." + type, T, T, a / divisor(b));
    DEFINE("rem." + type, T, T, a % divisor(b));
    DEFINE("min." + type, T, T, std::min(a, b));
    DEFINE("max." + type, T, T, std::max(a, b));
    DEFINE("and." + type, T, T, a & b);
    DEFINE("or." + type, T, T, a | b);
    DEFINE("xor." + type, T, T, a ^ b);
    DEFINE("not." + type, T, T, ~a);
    DEFINE("shl." + type, T, T, Wide(a) << std::min(as<unsigned>(r[in.operands[2]]), size));
    DEFINE("shr." + type, T, T, Wide(a) >> std::min(as<unsigned>(r[in.operands[2]]), size));
    DEFINE("cvt.u16." + type, T, std::uint16_t, a);
    DEFINE("cvt.s32." + type, T, std::int32_t, a);
    DEFINE("cvt.u32." + type, T, std::uint32_t, a);
    DEFINE("cvt.s64." + type, T, std::int64_t, a);
    DEFINE("cvt.u64." + type, T, std::uint64_t, a);
    DEFINE("cvt.rn.f32." + type, T, float, a);
    DEFINE("cvt.rn.f64." + type, T, double, a);
    DEFINE("cvt.rzi." + type + ".f32", float, T, saturated<T>(std::trunc(a)));
    DEFINE("cvt.rzi." + type + ".f64", double, T, saturated<T>(std::trunc(a)));
    DEFINE("cvt.rni." + type + ".f32", float, T, saturated<T>(std::nearbyint(a)));
    DEFINE("cvt.rni." + type + ".f64", double, T, saturated<T>(std::nearbyint(a)));
  }

  template <class T>
  void real(const std::string& type) {
    any_type<T>(type);
    for (const std::string rounding : {".", ".rn."}) {
      DEFINE("add" + rounding + type, T, T, a + b);
      DEFINE("sub" + rounding + type, T, T, a - b);
      DEFINE("mul" + rounding + type, T, T, a * b);
    }
    DEFINE("fma.rn." + type, T, T, std::fma(a, b, c));
    DEFINE("div.rn." + type, T, T, a / b);
    DEFINE("rcp.rn." + type, T, T, 1 / a);
    DEFINE("sqrt.rn." + type, T, T, std::sqrt(a));
    DEFINE("neg." + type, T, T, -a);
    DEFINE("abs." + type, T, T, std::fabs(a));
    DEFINE("min." + type, T, T, std::fmin(a, b));
    DEFINE("max." + type, T, T, std::fmax(a, b));
    DEFINE("copysign." + type, T, T, std::copysign(b, a));
    DEFINE("cvt.rni." + type + "." + type, T, T, std::nearbyint(a));
    DEFINE("cvt.rzi." + type + "." + type, T, T, std::trunc(a));
    DEFINE("setp.equ." + type, T, bool, !(a < b || a > b));
    DEFINE("setp.neu." + type, T, bool, a != b);
    DEFINE("setp.ltu." + type, T, bool, !(a >= b));
    DEFINE("setp.leu." + type, T, bool, !(a > b));
    DEFINE("setp.gtu." + type, T, bool, !(a <= b));
    DEFINE("setp.geu." + type, T, bool, !(a < b));
    DEFINE("setp.num." + type, T, bool, !std::isunordered(a, b));
    DEFINE("setp.nan." + type, T, bool, std::isunordered(a, b));
  }

  static float flushed(float x) { return std::fabs(x) < std::numeric_limits<float>::min() ? 0 : x; }

  static float fma_downward(float a, float b, float c) {
    volatile float x = a, y = b, z = c;
    std::fesetround(FE_DOWNWARD);
    volatile float result = std::fma(x, y, z);
    std::fesetround(FE_TONEAREST);
    return result;
  }

  // The hardware reads and writes only the upper word.
  static double upper_word(double x) { return as<double>(bits_of(x) >> 32 << 32); }

  void odds_and_ends() {
    using U32 = std::uint32_t;
    DEFINE("mov.pred", Bits, Bits, a & 1);
    DEFINE("not.pred", Bits, Bits, ~a & 1);
    DEFINE("and.pred", Bits, Bits, a & b & 1);
    DEFINE("or.pred", Bits, Bits, (a | b) & 1);
    DEFINE("xor.pred", Bits, Bits, (a ^ b) & 1);
    DEFINE("cvta.to.global.u64", Bits, Bits, a);
    for (const std::string byte : {"u8", "b8"}) moves<std::uint8_t>(byte);
    DEFINE("cvta.local.u64", Bits, Bits, a + kLocalWindow);
    DEFINE("cvta.to.local.u64", Bits, Bits, a - kLocalWindow);
    DEFINE("cvta.shared.u64", Bits, Bits, a + kSharedWindow);
    DEFINE("cvta.to.shared.u64", Bits, Bits, a - kSharedWindow);
    actions_["trap"] = [](const Instruction&, Bits*, Machine&) { throw Fault("a trap"); };
    DEFINE("cvta.global.u64", Bits, Bits, a);
    DEFINE("cvt.f64.f32", float, double, a);
    DEFINE("cvt.rn.f32.f64", double, float, a);
    DEFINE("cvt.sat.f32.f32", float, float, std::fmin(std::fmax(a, 0.0f), 1.0f));
    DEFINE("fma.rm.f32", float, float, fma_downward(a, b, c));
    DEFINE("ex2.approx.ftz.f32", float, float, flushed(std::exp2(a) * (1 + machine.ex2_error)));
    DEFINE("rcp.approx.ftz.f64", double, double, upper_word(1 / upper_word(a)));
    DEFINE("bfe.u32", U32, U32, Bits(a) >> (b & 255) & ((Bits(1) << (c & 255)) - 1));
    actions_["bfi.b32"] = insert_bits<U32>;
    actions_["bfi.b64"] = insert_bits<Bits>;
    // The two forms of mov.b64 with braces, under names of their own.
    DEFINE("pack.b64", U32, Bits, Bits(b) << 32 | a);
    actions_["unpack.b64"] = [](const Instruction& in, Bits* r, Machine&) {
      const Bits whole = r[in.operands[2]];
      r[in.operands[0]] = U32(whole);
      r[in.operands[1]] = whole >> 32;
    };
  }
#undef DEFINE

  std::unordered_map<std::string, Action> actions_;
};

}  // namespace standin
