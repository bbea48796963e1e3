// Runs a kernel's grid on one core. Where there are barriers, each thread of a block is a fiber with its own stack.
#include <stdlib.h>

struct Dim3 {
    unsigned x, y, z;
};

enum Order { RISING, FALLING, SHUFFLED };
enum State : char { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };

constexpr unsigned WARP = 32;
constexpr unsigned MOST = 1024;        // threads in a block
constexpr size_t STACK = 65536 + 192;  // not a power of two, or the stacks would share their lines of the cache

extern "C" {
Dim3 threadIdx, blockIdx, blockDim, gridDim;
unsigned long long lanes[2][MOST];  // for shuffles, in turns, so that one barrier is enough
unsigned char turn[MOST];
alignas(16) char dynamic_shared[1 << 17];
int order = RISING;

// Keep the registers that a call must keep, leave the stack pointer in `from`, and go on from the stack `to`.
void hop(void** from, void* to);
}

asm(R"(
    .text
    .globl hop
    .hidden hop
hop:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    pop %rax
    jmp *%rax
)");

namespace {

void (*kernel)(void**);
void** arguments;
void* scheduler;
void* fibers[MOST];
State states[MOST];
unsigned seed = 1;

// The numbers below `count`, in the order that was asked for.
template <class Body>
void each(unsigned count, Body body) {
    seed = seed * 1664525 + 1013904223;
    const unsigned long long first = seed >> 8;
    for (unsigned i = 0; i < count; i++) {
        constexpr unsigned long long PRIME = 2147483659;  // larger than any count
        body(order == RISING ? i : order == FALLING ? count - 1 - i : unsigned((first + i * PRIME) % count));
    }
}

void pause(State why) {
    states[threadIdx.x] = why;
    hop(&fibers[threadIdx.x], scheduler);
}

void fiber() {
    kernel(arguments);
    pause(DONE);
}

// Up to the next barrier of the block.
void run_warp(unsigned first, unsigned size) {
    for (bool is_waiting = true; is_waiting;) {
        is_waiting = false;
        each(size, [&](unsigned lane) {
            if (states[first + lane] <= AT_WARP_BARRIER) {
                threadIdx.x = first + lane;
                hop(&scheduler, fibers[first + lane]);
                is_waiting |= states[first + lane] == AT_WARP_BARRIER;
            }
        });
    }
}

void run_block(unsigned size) {
    static char* const stacks = static_cast<char*>(aligned_alloc(64, MOST * STACK));
    for (unsigned thread = 0; thread < size; thread++) {
        void** top = reinterpret_cast<void**>(stacks + (thread + 1) * STACK);
        top[-2] = reinterpret_cast<void*>(fiber);
        fibers[thread] = top - 8;
        states[thread] = READY;
        turn[thread] = 0;
    }
    for (bool is_waiting = true; is_waiting;) {
        each((size + WARP - 1) / WARP,
             [&](unsigned warp) { run_warp(warp * WARP, size - warp * WARP < WARP ? size - warp * WARP : WARP); });
        is_waiting = false;
        for (unsigned thread = 0; thread < size; thread++) {
            is_waiting |= states[thread] == AT_BLOCK_BARRIER;
            states[thread] = states[thread] == DONE ? DONE : READY;
        }
    }
}

}  // namespace

extern "C" void __syncthreads() { pause(AT_BLOCK_BARRIER); }
extern "C" void warp_barrier() { pause(AT_WARP_BARRIER); }

extern "C" void launch(void (*entry)(void**), void** given, unsigned wide, unsigned high, unsigned size,
                       int has_barriers) {
    gridDim = {wide, high, 1};
    blockDim = {size, 1, 1};
    kernel = entry;
    arguments = given;
    each(wide * high, [&](unsigned block) {
        blockIdx = {block % wide, block / wide, 0};
        if (has_barriers) {
            return run_block(size);
        }
        each(size, [&](unsigned thread) {
            threadIdx.x = thread;
            kernel(arguments);
        });
    });
}
