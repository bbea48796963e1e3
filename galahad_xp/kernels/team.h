// A team shares one problem: it is one thread on the CPU, and a warp on a GPU.
//
// Every member runs the same statements, on its own copy of each scalar. Arrays are shared, and are written only
// inside the loops of this file and of products.h, which start and end with a barrier. So no other code needs one.
// The kernels keep to the C++ that NVRTC takes: they allocate nothing, and use no standard library.
#pragma once

// A ROUTINE is long, and is called. With everything inlined and unrolled, a GPU's compiler would take minutes.
#ifdef __CUDACC__
#define KERNEL __device__ inline
#define ROUTINE __device__ __noinline__
#define ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#define KERNEL inline
#define ROUTINE inline
#define ROLLED
#endif

namespace gx {

using Index = long long;

// A pack is what one vector instruction works on. Arrays are padded with zeros to a whole number of packs.
#if defined(__CUDACC__) || !defined(__GNUC__)
using Pack = double;
#elif defined(__AVX__)
typedef double Pack __attribute__((vector_size(32), aligned(8)));
#else
typedef double Pack __attribute__((vector_size(16), aligned(8)));
#endif

constexpr int WIDTH = sizeof(Pack) / sizeof(double);
constexpr double EPS = 0x1p-52;
constexpr double HUGEST = 1.7976931348623157e308;

KERNEL int padded(int length) { return (length + WIDTH - 1) / WIDTH * WIDTH; }
KERNEL Pack& pack(double* at) { return *reinterpret_cast<Pack*>(at); }
KERNEL Pack pack(const double* at) { return *reinterpret_cast<const Pack*>(at); }
KERNEL Pack spread(double value) { return value - Pack{}; }
KERNEL bool is_finite(double value) { return fabs(value) <= HUGEST; }

KERNEL double larger(double a, double b) { return a > b ? a : b; }
KERNEL double smaller(double a, double b) { return a < b ? a : b; }
KERNEL double magnitude(double a) { return fabs(a); }
KERNEL double lane(double value, int) { return value; }

#if defined(__GNUC__) && !defined(__CUDACC__)
using Bits = decltype(Pack{} < Pack{});
KERNEL Pack larger(Pack a, Pack b) { return a > b ? a : b; }
KERNEL Pack smaller(Pack a, Pack b) { return a < b ? a : b; }
KERNEL Pack magnitude(Pack a) { return Pack(Bits(a) & ~Bits(spread(-0.0))); }
KERNEL double lane(Pack values, int i) { return values[i]; }
#endif

template <class Number>
KERNEL Number clipped(Number a, Number low, Number high) {
    return smaller(larger(a, low), high);
}

KERNEL double total(Pack values) {
    double even = lane(values, 0);
    double odd = WIDTH > 1 ? lane(values, 1 % WIDTH) : 0.0;
    return WIDTH > 2 ? (even + lane(values, 2 % WIDTH)) + (odd + lane(values, 3 % WIDTH)) : even + odd;
}

struct Choice {
    double value;
    int index;  // -1 if there is none
};

namespace team {

#ifdef __CUDACC__
constexpr int SIZE = 32;
KERNEL int rank() { return threadIdx.x % SIZE; }
KERNEL void barrier() { __syncwarp(); }
KERNEL double swapped(double value, int distance) { return __shfl_xor_sync(~0u, value, distance); }
#else
constexpr int SIZE = 1;
KERNEL int rank() { return 0; }
KERNEL void barrier() {}
KERNEL double swapped(double value, int) { return value; }
#endif

// Run body(i) for i = 0, STEP, 2 STEP, ... below count.
template <int STEP = 1, class Body>
KERNEL void each(int count, Body body) {
    barrier();
    ROLLED for (int i = rank() * STEP; i < count; i += SIZE * STEP) { body(i); }
    barrier();
}

template <class Body>
KERNEL void each_pack(int length, Body body) {
    each<WIDTH>(length, body);
}

template <class Body>
KERNEL void once(Body body) {
    each(1, [&](int) { body(); });
}

KERNEL double summed(double part) {
    ROLLED for (int distance = SIZE / 2; distance > 0; distance /= 2) { part += swapped(part, distance); }
    return part;
}

// The largest of the members' choices. Of equal ones, the first wins.
KERNEL Choice agreed(Choice own) {
    ROLLED for (int distance = SIZE / 2; distance > 0; distance /= 2) {
        Choice other = {swapped(own.value, distance), int(swapped(own.index, distance))};
        if (other.value > own.value || (other.value == own.value && other.index < own.index)) {
            own = other;
        }
    }
    return own;
}

template <class Term>
KERNEL double sum(int count, Term term) {
    double part = 0;
    each(count, [&](int i) { part += term(i); });
    return summed(part);
}

template <class Term>
KERNEL double sum_packs(int length, Term term) {
    Pack even{};  // two sums, so that neither waits for its last addition
    Pack odd{};
    each<2 * WIDTH>(length, [&](int i) {
        even += term(i);
        odd += i + WIDTH < length ? term(i + WIDTH) : Pack{};
    });
    return summed(total(even + odd));
}

// The largest of some values that come in packs, or zero.
template <class Value>
KERNEL double largest(int length, Value value) {
    Pack top{};
    each_pack(length, [&](int i) { top = larger(value(i), top); });
    double own = 0;
    for (int i = 0; i < WIDTH; i++) {
        own = larger(lane(top, i), own);
    }
    return agreed({own, 0}).value;
}

// Where the merit is largest, if it is anywhere above `least`. A NaN never wins.
template <class Merit>
KERNEL Choice best(int count, double least, Merit merit) {
    Choice own = {least, -1};
    each(count, [&](int i) {
        double value = merit(i);
        own.index = value > own.value ? i : own.index;
        own.value = larger(value, own.value);
    });
    return agreed(own);
}

// The same above zero, for merits that come in packs.
template <class Merit>
KERNEL Choice best_of_packs(int length, Merit merit) {
    Pack values{};
    Pack places{};
    Pack here = spread(rank() * WIDTH);
    each_pack(length, [&](int i) {
        const Pack value = merit(i);
        places = larger(value > values ? here : Pack{}, places);
        values = larger(value, values);
        here += SIZE * WIDTH;
    });
    Choice own = {0, -1};
    for (int i = 0; i < WIDTH; i++) {
        const int index = int(lane(places, i)) + i;
        if (lane(values, i) > own.value || (lane(values, i) == own.value && index < own.index)) {
            own = {lane(values, i), index};
        }
    }
    return agreed(own);
}

// List the indices that pass a test, and count them. The list needs one place more than they take.
template <class Test>
KERNEL int select(int count, int* list, Test test) {
    int size = 0;
    once([&] {
        for (int i = 0; i < count; i++) {
            list[size] = i;
            size += test(i);
        }
    });
    return int(summed(size));
}

}  // namespace team
}  // namespace gx
