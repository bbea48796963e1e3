// CUDA's keywords and intrinsics, and the little of CUB and Thrust that CuPy's kernels use, for a host compiler.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __noinline__
#define __forceinline__ inline
#define __shared__ static __attribute__((aligned(16)))
#define __restrict__

struct Dim3 {
    unsigned x, y, z;
};

extern "C" {  // in grid.cpp
extern Dim3 threadIdx, blockIdx, blockDim, gridDim;
extern unsigned long long lanes[2][1024];
extern unsigned char turn[1024];
extern char dynamic_shared[];
void __syncthreads();
void warp_barrier();
}

inline void __syncwarp(unsigned = 0) { warp_barrier(); }
inline int own_lane() { return threadIdx.x % 32; }

template <class T>
T from_lane(T value, int lane) {
    unsigned long long* warp = lanes[turn[threadIdx.x] ^= 1] + threadIdx.x - own_lane();
    memcpy(warp + own_lane(), &value, sizeof value);
    warp_barrier();
    if (lane >= 0 && lane < 32) {
        memcpy(&value, warp + lane, sizeof value);
    }
    return value;
}

#define SHUFFLE(name, lane)                                                                                            \
    template <class T>                                                                                                 \
    T name(unsigned, T value, int given, int = 32) {                                                                   \
        return from_lane(value, lane);                                                                                 \
    }
SHUFFLE(__shfl_sync, given)
SHUFFLE(__shfl_xor_sync, own_lane() ^ given)
SHUFFLE(__shfl_up_sync, own_lane() - given)
SHUFFLE(__shfl_down_sync, own_lane() + given)

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

// These pass over a NaN.
template <class A, class B>
std::common_type_t<A, B> max(A a, B b) {
    return a != a || a < b ? b : a;
}

template <class A, class B>
std::common_type_t<A, B> min(A a, B b) {
    return a != a || b < a ? b : a;
}

template <class T, class U>
T atomicAdd(T* sum, U value) {
    return std::exchange(*sum, *sum + value);
}

template <class T>
struct complex {
    T parts[2];
    T real() const { return parts[0]; }
    T imag() const { return parts[1]; }
};

template <class T>
bool isnan(complex<T> z) {
    return isnan(z.real()) || isnan(z.imag());
}

namespace thrust {
using ::complex;
}

namespace cub {

enum { BLOCK_LOAD_DIRECT };

template <class T, int THREADS, int EACH, int>
struct BlockLoad {
    struct TempStorage {};
    BlockLoad(TempStorage&) {}

    template <class U>
    void Load(const U* from, T (&items)[EACH], int size, T padding) {
        for (int k = 0, at = threadIdx.x * EACH; k < EACH; k++, at++) {
            items[k] = at < size ? T(from[at]) : padding;
        }
    }
};

template <class T, int THREADS>
struct BlockReduce {
    struct TempStorage {
        alignas(16) char bytes[THREADS * sizeof(T)];
    };
    T* parts;
    BlockReduce(TempStorage& storage) : parts(reinterpret_cast<T*>(storage.bytes)) {}

    // Only the first thread gets the result.
    template <int EACH, class Operation>
    T Reduce(T (&items)[EACH], Operation join) {
        T result = items[0];
        for (int k = 1; k < EACH; k++) {
            result = join(result, items[k]);
        }
        parts[threadIdx.x] = result;
        __syncthreads();
        for (int thread = 1; threadIdx.x == 0 && thread < THREADS; thread++) {
            result = join(result, parts[thread]);
        }
        return result;
    }
};

}  // namespace cub

// The driver hands a kernel the address of each argument.
template <class... Arguments, size_t... AT>
void unpack(void (*kernel)(Arguments...), void** given, std::index_sequence<AT...>) {
    kernel(*static_cast<std::remove_cv_t<Arguments>*>(given[AT])...);
}

template <class... Arguments>
void enter(void (*kernel)(Arguments...), void** given) {
    unpack(kernel, given, std::index_sequence_for<Arguments...>{});
}

#define ENTRY(name)                                                                                                    \
    extern "C" void enter_##name(void** given) { enter(name, given); }

#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

#define __CUDACC__
