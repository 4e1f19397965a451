// Kernels with known faults, to show that the stand-in catches them.
struct Args {
  int* data;
  int size;
};

#define KERNEL extern "C" __global__ void

template <bool WithBarrier>
__device__ void reverse(const Args& args) {
  __shared__ int staged[64];
  staged[threadIdx.x] = args.data[threadIdx.x];
  if (WithBarrier) __syncthreads();
  args.data[threadIdx.x] = staged[args.size - 1 - threadIdx.x];
}

KERNEL sound(const Args args) { reverse<true>(args); }
KERNEL no_barrier(const Args args) { reverse<false>(args); }

KERNEL one_past_the_end(const Args args) {
  if (threadIdx.x <= args.size) args.data[threadIdx.x] = 1;
}

KERNEL divergent_barrier(const Args args) {
  if (threadIdx.x < args.size / 2) __syncthreads();
}

KERNEL blocks_collide(const Args args) { args.data[threadIdx.x] = blockIdx.x; }

KERNEL atomic(const Args args) { atomicAdd(args.data, 1); }

// Half of an array on the stack is filled, and all of it is copied. Then one half of the copy is
// read.
template <int Half>
__device__ void copy_half_filled(const Args& args) {
  int first[64], second[64];
  for (int i = 0; i < args.size / 2; ++i) first[i] = i;
  for (int i = 0; i < args.size; ++i) second[i] = first[i];
  args.data[threadIdx.x] = second[32 * Half + threadIdx.x % 32];
}

KERNEL copies_a_gap(const Args args) { copy_half_filled<0>(args); }
KERNEL uses_a_copied_gap(const Args args) { copy_half_filled<1>(args); }
