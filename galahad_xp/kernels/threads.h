// The CPU's threads, for loops that are too short to start their own.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <system_error>
#include <thread>

#include "team.h"

#ifndef _WIN32
#include <pthread.h>
#endif

namespace gx {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

// After a product, BLAS's threads spin for a while. No core then looks idle, and Linux would leave a new thread
// queueing behind its parent.
inline void keep_away([[maybe_unused]] std::thread& helper) {
#if defined(__linux__) && defined(CPU_COUNT)
    cpu_set_t cores;
    const int own = sched_getcpu();
    if (own >= 0 && sched_getaffinity(0, sizeof cores, &cores) == 0 && CPU_COUNT(&cores) > 1) {
        CPU_CLR(own, &cores);
        pthread_setaffinity_np(helper.native_handle(), sizeof cores, &cores);
    }
#endif
}

// A helper waits a moment for the next loop, and then ends. No loop waits for a helper to arrive.
class Pool {
  public:
    // Run body(i) for each i below count, in any order. While another caller has the helpers, this one goes without.
    template <class Body>
    static void each(Index count, Index threads, Body body) {
        static Pool& pool = made();
        const int shares = int(std::min({count, threads, Index(MOST)}));
        if (shares < 2 || pool.is_taken.exchange(true)) {
            for (Index i = 0; i < count; i++) {
                body(i);
            }
            return;
        }
        pool.lead({[](void* own, Index i) { (*static_cast<Body*>(own))(i); }, &body, count, shares});
    }

  private:
    static constexpr int MOST = 64;
    static constexpr double PATIENCE = 2e-3;  // seconds

    struct Loop {
        void (*call)(void*, Index);
        void* body;
        Index count;
        int shares;

        Index begin(int share) const { return count * share / shares; }
    };

    struct alignas(64) Share {
        std::atomic<Index> next{0};
        std::atomic<bool> has_helper{false};
        std::atomic<bool> is_placed{false};  // a helper must not end before keep_away has seen it
    };

    Share shares[MOST];
    std::atomic<const Loop*> running{nullptr};
    std::atomic<int> inside{0};
    std::atomic<bool> is_taken{false};

    static Pool& made() {
        static Pool pool;
#ifndef _WIN32  // a child process has none of its parent's threads
        [[maybe_unused]] static const int once = pthread_atfork(nullptr, nullptr, [] { new (&pool) Pool; });
#endif
        return pool;
    }

    void lead(const Loop& loop) {
        for (int share = 0; share < loop.shares; share++) {
            shares[share].next = loop.begin(share);
        }
        running = &loop;
        for (int share = 1; share < loop.shares; share++) {
            if (!shares[share].has_helper.exchange(true)) {
                start(share);
            }
        }
        work(loop, 0);
        running = nullptr;
        while (inside > 0) {
            std::this_thread::yield();
        }
        is_taken = false;
    }

    void start(int share) {
        try {
            shares[share].is_placed = false;
            std::thread helper([this, share] { help(share); });
            keep_away(helper);
            helper.detach();
            shares[share].is_placed = true;
        } catch (const std::exception&) {  // the others do its work
            shares[share].has_helper = false;
        }
    }

    // Each starts on its own share, which its cache may still hold from the last loop.
    void work(const Loop& loop, int own) {
        for (int turn = 0; turn < loop.shares; turn++) {
            const int share = (own + turn) % loop.shares;
            for (Index i; (i = shares[share].next++) < loop.begin(share + 1);) {
                loop.call(loop.body, i);
            }
        }
    }

    void help(int own) {
        Clock::time_point needed = Clock::now();
        while (!shares[own].is_placed || Seconds(Clock::now() - needed).count() < PATIENCE) {
            if (running) {
                inside++;  // from here on, a loop that is still running stays alive
                if (const Loop* loop = running; loop && own < loop->shares) {
                    work(*loop, own);
                    needed = Clock::now();
                }
                inside--;
            }
            std::this_thread::yield();
        }
        shares[own].has_helper = false;
    }
};

}  // namespace gx
