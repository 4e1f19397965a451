// Decodes one kernel of a PTX module.
#pragma once

#include <algorithm>
#include <cctype>
#include <string_view>

#include "instructions.h"

namespace standin {

class Parser {
 public:
  // False if the module has no such kernel.
  static bool decode(const std::string& ptx, const std::string& name, Kernel& kernel) {
    const std::size_t start = ptx.find(".entry " + name + "(");
    if (start == std::string::npos) return false;
    kernel.name = name;
    kernel.registers.assign(kSpecials, 0);
    Parser parser(ptx, kernel);
    for (std::size_t at = 0; (at = ptx.find(".shared .align", at)) < start; ++at) {
      parser.at_ = at;
      parser.note_shared();
    }
    parser.at_ = ptx.find('(', start);
    parser.header();
    parser.body();
    return true;
  }

 private:
  // A register that is read before it is written holds this, a NaN in either precision.
  static constexpr Bits kPoison = 0xfff8dead'ffc0dead;

  Parser(const std::string& ptx, Kernel& kernel) : ptx_(ptx), kernel_(kernel) {
    slots_ = {{"%tid.x", kThreadIndex},
              {"%ctaid.x", kBlockIndex},
              {"%ntid.x", kBlockSize},
              {"%nctaid.x", kGridSize}};
  }

  static bool in_word(char c) {
    return std::isalnum(c) || std::string_view("_.%$-").find(c) != npos;
  }

  std::string next() {
    for (;; at_ = ptx_.find('\n', at_)) {
      while (at_ < ptx_.size() && std::isspace(ptx_[at_])) ++at_;
      if (at_ >= ptx_.size()) throw Fault("the PTX ends inside a kernel");
      if (ptx_.compare(at_, 2, "//")) break;
    }
    const std::size_t start = at_++;
    while (in_word(ptx_[start]) && in_word(ptx_[at_])) ++at_;
    return ptx_.substr(start, at_ - start);
  }

  std::vector<std::string> until(const char* end) {
    std::vector<std::string> words;
    for (std::string word; (word = next()) != end;) words.push_back(word);
    return words;
  }

  // .shared .align N .b8 name[size];
  void note_shared() {
    const auto words = until(";");
    if (words.size() < 7 || words[3] != ".b8") throw Fault("unknown form of shared array");
    shared_[words[4]] = words[6] == "]" ? -1 : std::stoll(words[6]);
  }

  // One parameter, (.param .align N .b8 name[size]), then any .maxntid.
  void header() {
    const auto words = until(")");
    if (words.size() != 9 || words[4] != ".b8") throw Fault("a kernel must take one struct");
    slots_[words[5]] = constant(0);
    kernel_.parameter_bytes = std::stoul(words[7]);
    const auto limits = until("{");
    if (!limits.empty() && limits[0] == ".maxntid") kernel_.most_threads = std::stoul(limits[1]);
  }

  void body() {
    std::map<std::string, int> labels;
    std::map<std::size_t, std::string> jumps;
    for (int depth = 1; depth;) {
      const std::size_t start = at_;
      const std::string word = next();
      if (word == "{" || word == "}") {
        depth += word == "{" ? 1 : -1;
      } else if (word == ".reg") {
        declare(until(";"));
      } else if (word == ".pragma") {
        until(";");
      } else if (word == ".local") {  // .align N .b8 name[size];
        const auto words = until(";");
        slots_[words.at(3)] = constant(0);
        kernel_.local_bytes = std::stoul(words.at(5));
      } else if (word == ".shared") {
        at_ = start;
        note_shared();
      } else if (ptx_[at_] == ':') {
        ++at_;
        labels[word] = int(kernel_.code.size());
      } else {
        at_ = start;
        const auto words = until(";");
        kernel_.code.push_back(instruction(words));
        if (kernel_.code.back().flow == Flow::branch) jumps[kernel_.code.size() - 1] = words.back();
      }
    }
    for (const auto& [index, label] : jumps) kernel_.code[index].offset = labels.at(label);
    kernel_.code.emplace_back().flow = Flow::exit;
    mark_copies();
  }

  void mark_copies() {
    const auto is = [](const Instruction& in, const char* name) {
      return in.text.find(name) != npos;
    };
    std::vector<bool> is_used(kernel_.registers.size());
    for (const Instruction& in : kernel_.code) {
      if (is(in, "ld.local.")) {
        is_used[in.operands[in.count]] = true;
      } else if (is(in, "st.local.")) {
        is_used[in.operands[0]] = true;
      } else {
        for (const int slot : in.operands) is_used[slot] = true;
      }
    }
    for (Instruction& in : kernel_.code) {
      in.is_copy = is(in, "ld.local.") && std::none_of(in.operands, in.operands + in.count,
                                                       [&](int slot) { return is_used[slot]; });
    }
  }

  void declare(const std::vector<std::string>& words) {
    for (std::size_t i = 1; i < words.size() && words[i] != "<"; ++i) {
      if (words[i] != ",") declared_.insert({words[i], 0});
    }
  }

  int constant(Bits value) {
    const auto [found, is_new] = constants_.insert({value, int(kernel_.registers.size())});
    if (is_new) kernel_.registers.push_back(value);
    return found->second;
  }

  int operand(const std::string& word) {
    if (const auto found = slots_.find(word); found != slots_.end()) return found->second;
    if (word.starts_with("0f") || word.starts_with("0F") || word.starts_with("0d") ||
        word.starts_with("0D")) {
      return constant(std::stoull(word.substr(2), nullptr, 16));
    }
    if (std::isdigit(word[0]) || word[0] == '-') return constant(std::stoull(word, nullptr, 0));
    if (const auto found = shared_.find(word); found != shared_.end()) {
      kernel_.shared_sizes.push_back(found->second);
      return slots_[word] =
                 constant((kernel_.shared_sizes.size() - 1) << kSharedShift | kSharedMargin);
    }
    const std::string family = word.substr(0, word.find_last_not_of("0123456789") + 1);
    if (word != "_" && !declared_.contains(word) && !declared_.contains(family)) {
      throw Fault("unknown operand " + word);
    }
    kernel_.registers.push_back(kPoison);
    return slots_[word] = int(kernel_.registers.size()) - 1;
  }

  Instruction instruction(const std::vector<std::string>& words) {
    static const InstructionSet set;
    static const std::map<std::string, Flow> flows = {{"bra", Flow::branch},
                                                      {"bra.uni", Flow::branch},
                                                      {"bar.sync", Flow::barrier},
                                                      {"shfl.sync.up.b32", Flow::shuffle_up},
                                                      {"shfl.sync.down.b32", Flow::shuffle_down},
                                                      {"shfl.sync.bfly.b32", Flow::shuffle_xor},
                                                      {"ret", Flow::exit}};
    Instruction in;
    for (const auto& word : words) in.text += word + " ";
    std::size_t i = 0;
    if (words[0] == "@") {
      in.guard_value = words[1] != "!";
      i = in.guard_value ? 1 : 2;
      in.guard = operand(words[i++]);
    }
    std::string name = words[i++];
    if (const std::size_t at = std::min(name.find(".v2."), name.find(".v4.")); at != npos) {
      in.count = name[at + 2] - '0';
      name.erase(at, 3);
    }
    if (name == "mov.b64" && (words[i] == "{" || words.back() == "}")) {
      name = words[i] == "{" ? "unpack.b64" : "pack.b64";
    }
    if (const auto flow = flows.find(name); flow != flows.end()) {
      in.flow = flow->second;
      if (in.flow == Flow::branch) return in;
    } else {
      in.action = set.find(name);
    }
    const bool shuffles = is_shuffle(in.flow);
    for (int count = 0; i < words.size(); ++i) {
      if (words[i] == "+") {
        in.offset = std::stoll(words[++i]);
      } else if (words[i] == "|" && shuffles) {
        in.operands[5] = operand(words[++i]);
      } else if (std::string_view(",[]{}").find(words[i][0]) == npos) {
        if (count == 5) throw Fault("unknown form of " + name);
        in.operands[count++] = operand(words[i]);
      }
    }
    return in;
  }

  static constexpr std::size_t npos = std::string::npos;
  const std::string& ptx_;
  Kernel& kernel_;
  std::size_t at_ = 0;
  std::unordered_map<std::string, int> slots_, declared_;
  std::map<std::string, std::int64_t> shared_;
  std::map<Bits, int> constants_;
};

}  // namespace standin
