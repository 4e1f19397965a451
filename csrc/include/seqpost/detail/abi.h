// The C interface between the engine and a compiled model.
//
// A model NAME exports seqpost_NAME_info and the kernels seqpost_NAME_{likelihood,trace}_{f32,f64},
// seqpost_NAME_interest and seqpost_NAME_simulate. Each kernel takes a ModelArgs: by value on a
// GPU, and on a CPU by pointer, with the index of a tile of particles. Any change here needs a new
// kVersion.
#pragma once

#include <cstdint>

namespace sp::abi {

constexpr int kVersion = 6;

// Groups are padded to whole tiles. A tile is a CUDA block, or one work item on the CPU.
constexpr int kTile = 64;

// Log densities are summed in the model's precision over this many observations, then in double.
constexpr int kSpan = 32;

// The most that a CUDA block may stage in shared memory.
constexpr int kStageBytes = 48 * 1024;

struct ModelInfo {
  int version;
  int states;
  int functions;
  int has_cdf;
  int has_simulate;
  int outcomes;  // how many of a row's first values `simulate` draws
  int has_closed_form;
  int converts_state;  // between launches of its likelihood, which rounds it
  // The model's sp::Room if its particles each get a team of threads on a GPU, and else zero.
  int usual_room, most_room;
  int has_team_gradient;
};

// Arrays are rows of `stride` values; particle n of group j is at j * pitch + n in each.
struct Layout {
  std::int64_t stride;
  int groups;
  int particles;
  int pitch;
};

struct Stream {
  std::uint64_t key;
  std::uint32_t first_group;
  std::uint32_t step;
  std::uint32_t purpose;
};

// For a latent model, whose kernels run a particle filter for each of the engine's particles. Its
// `interest` kernel writes the `history` of so many rows, with so many `paths`. A probe has fixed
// random numbers and no resampling, so that it is smooth in the parameters.
struct Filter {
  int particles;  // a multiple of kTile
  int history;
  int paths;
  int is_probe;
  std::int64_t work_words;  // for each block, or each thread of a CPU
  double* work;             // on a GPU
};

// The observations of a model with no state may be taken in any order. A launch of its likelihood
// or its gradient can therefore cut them into slices, with a work item for each slice and tile, so
// that a few particles still occupy many threads. The likelihood then writes each span's sum to a
// row of its own.
struct Slices {
  int rows;                 // in each slice, or zero where the observations are not cut
  std::int64_t out_stride;  // from one row of `out` to the next, in doubles
};

// The largest team of threads for one particle.
constexpr int kMostTeamThreads = 256;

// The memory of each CUDA block that is a team, in doubles. Its shared memory has a further word
// for each thread.
struct Team {
  int shared_words;
  std::int64_t work_words;
  double* work;
};

// Where one target's data lie among those of all the targets, which are held end to end.
struct Window {
  std::int64_t first_value;
  int rows;
  int first_constant;
  int constant_count;
};

// One launch can serve several targets, each with its own data and its own last observation.
struct Windows {
  const Window* table;  // one for each target, or null where there is only one
  int tiles;            // of particles, for each target
  int first_row;        // the observation at which the launch begins
};

// Untyped pointers are to float or double, as the kernel's name says.
struct ModelArgs {
  Layout layout;
  Stream stream;
  const void* parameters;
  const void* constants;
  const void* rows;        // `count` observations of `columns` values each
  const double* state_in;  // null at the start of the sample
  double* state_out;       // null where the state is not kept
  void* out;               // the likelihood's is double in either precision
  void* cdf_out;
  double* tail_out;  // for the likelihood of the observations from `split` on, or null
  int parameter_count;
  int constant_count;
  int columns;
  int count;
  int split;
  int staged_rows;    // how many rows fit in shared memory
  int accumulate;     // add to `out`
  int cdf_particles;  // how many of each group's particles evaluate the distribution function
  Filter filter;
  Slices slices;
  Windows windows;
  Team team;
};

// A build with SEQPOST_GRADIENT exports seqpost_NAME_gradient alone. It works in double precision,
// and writes a row of `out` for each parameter, and one more with the length of tape that it
// needed.
//
// A slice adds to few of the parameters if its rows name their own effects. So it writes only
// those, each to the row of `out` that `slots` gives it, and a second kernel sums each parameter's
// rows. Which they are depends on the data alone, and a launch with `touched` finds that out.
struct GradientArgs {
  ModelArgs model;
  double* work;  // on a GPU, `work_words` for each thread, or for each team
  std::int64_t work_words;
  int span;  // how many observations' states are held at once
  int tape;  // the room on the tape, in entries of kTapeEntryWords
  // Each is null, or has an entry for each slice and parameter.
  const int* slots;  // -1 where the slice adds nothing
  int* touched;      // set to 1 where it adds anything
};

constexpr int kTapeEntryWords = 5;

}  // namespace sp::abi
