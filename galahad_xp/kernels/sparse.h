// Products with a matrix of compressed rows, on the CPU's threads. Vectors lie side by side, `width` to a row.
//
// The rows are cut into slabs. For A', each slab sums into an array of its own, which spans only the columns that it
// has, and those arrays are added in order. The cuts depend on the matrix alone, so the threads change no bit.
#pragma once

#include "threads.h"

namespace gx {

enum Product { FORWARD, BACKWARD, NORMAL };  // A V, A'V, and A'A V in one pass over A

constexpr Index CACHED = 1 << 17;  // the most columns whose numbers stay in a core's own cache
constexpr Index AHEAD = 48;        // with more, a number is asked for so many entries before it is needed

inline void prefetch([[maybe_unused]] const double* address) {
#ifdef __GNUC__
    if (address) {
        __builtin_prefetch(address);
    }
#endif
}

struct Slab {
    Index first, last;  // its rows
    Index low, high;    // its columns
    Index place;        // where its sums begin, among those of all the slabs
};

template <class Int>
struct Rows {
    using Integer = Int;

    const Int* pointers;
    const Int* columns;
    const double* values;
    Index n;  // columns
    const Slab* slabs;
    Index count;  // of slabs
    Index threads;

    template <Product PRODUCT>
    void multiply(const double* V, Index width, double* sums, double* out) const {
        if (PRODUCT == FORWARD || count == 1) {
            std::fill_n(out, PRODUCT == FORWARD ? 0 : n * width, 0.0);
            Pool::each(count, threads, [&](Index at) { slab<PRODUCT>(slabs[at], V, width, out, 0); });
            return;
        }
        Pool::each(count, threads, [&](Index at) {
            const Slab& own = slabs[at];
            std::fill_n(&sums[own.place * width], (own.high - own.low) * width, 0.0);
            slab<PRODUCT>(own, V, width, &sums[own.place * width], own.low);
        });
        constexpr Index PIECE = 2048;
        Pool::each((n * width + PIECE - 1) / PIECE, threads,
                   [&](Index at) { add_up(sums, width, at * PIECE, std::min((at + 1) * PIECE, n * width), out); });
    }

    // A' diag(weights) A, in full. Each task sums some rows of it, and passes over the entries that are not theirs.
    void gram(const double* weights, Index tasks, double* out) const {
        Pool::each(tasks, threads, [&](Index at) {
            const Index low = n * at / tasks;
            const Index high = n * (at + 1) / tasks;
            std::fill(out + low * n, out + high * n, 0.0);
            for (Index row = 0; row < slabs[count - 1].last; row++) {
                const Index end = weights[row] != 0 ? pointers[row + 1] : 0;
                for (Index entry = pointers[row]; entry < end; entry++) {
                    if (std::size_t(columns[entry] - low) < std::size_t(high - low)) {
                        const double factor = weights[row] * values[entry];
                        scatter<1>(pointers[row], end, &factor, 1, out + columns[entry] * n, 0);
                    }
                }
            }
        });
    }

    // The pointers of the matrix in which column j becomes column places[j], or is left out if that is negative.
    void count_kept(const Int* places, Int* kept) const {
        Pool::each(count, threads, [&](Index at) {
            for (Index row = slabs[at].first; row < slabs[at].last; row++) {
                kept[row + 1] = Int(std::count_if(columns + pointers[row], columns + pointers[row + 1],
                                                  [=](Int column) { return places[column] >= 0; }));
            }
        });
        kept[0] = 0;
        for (Index row = 0; row < slabs[count - 1].last; row++) {
            kept[row + 1] += kept[row];
        }
    }

    // Its entries. Each is written whether it is kept or not, which spares a branch that could not be predicted.
    void copy_kept(const Int* places, const Int* kept, Int* new_columns, double* new_values) const {
        Pool::each(count, threads, [&](Index at) {
            const Index end = kept[slabs[at].last];
            for (Index from = pointers[slabs[at].first], to = kept[slabs[at].first]; to < end; from++) {
                const Int place = places[columns[from]];
                new_columns[to] = place;
                new_values[to] = values[from];
                to += place >= 0;
            }
        });
    }

  private:
    void add_up(const double* sums, Index width, Index begin, Index end, double* out) const {
        std::fill(out + begin, out + end, 0.0);
        for (const Slab* own = slabs; own < slabs + count; own++) {
            const Index shift = (own->place - own->low) * width;
            for (Index i = std::max(begin, own->low * width); i < std::min(end, own->high * width); i++) {
                out[i] += sums[i + shift];
            }
        }
    }

    // `out` begins at column `low`.
    template <Product PRODUCT>
    void slab(const Slab& own, const double* V, Index width, double* out, Index low) const {
        const Index ahead = own.high - own.low > CACHED ? pointers[own.last] - AHEAD : 0;
        for (Index row = own.first; width == 1 && row < own.last; row++) {
            for (Index entry = pointers[row]; entry < std::min<Index>(pointers[row + 1], ahead); entry++) {
                prefetch(PRODUCT == BACKWARD ? nullptr : V + columns[entry + AHEAD]);
                prefetch(PRODUCT == FORWARD ? nullptr : out + (columns[entry + AHEAD] - low));
            }
            one_row<PRODUCT, 1>(row, V, 1, out, low);
        }
        for (Index row = own.first; width > 1 && row < own.last; row++) {
            Index done = 0;
            for (; done + 8 <= width; done += 8) {
                one_row<PRODUCT, 8>(row, V + done, width, out + done, low);
            }
            for (; done + 2 <= width; done += 2) {
                one_row<PRODUCT, 2>(row, V + done, width, out + done, low);
            }
            if (done < width) {
                one_row<PRODUCT, 1>(row, V + done, width, out + done, low);
            }
        }
    }

    template <Product PRODUCT, int VECTORS>
    void one_row(Index row, const double* V, Index width, double* out, Index low) const {
        const Index begin = pointers[row];
        const Index end = pointers[row + 1];
        double image[VECTORS];
        if (PRODUCT == BACKWARD) {
            std::copy_n(V + row * width, VECTORS, image);
        } else {
            dot<VECTORS>(begin, end, V, width, image);
        }
        if (PRODUCT == FORWARD) {
            std::copy_n(image, VECTORS, out + row * width);
        } else {
            scatter<VECTORS>(begin, end, image, width, out, low);
        }
    }

    template <int VECTORS>
    void scatter(Index entry, Index end, const double* image, Index width, double* out, Index low) const {
        for (; entry < end; entry++) {
            const double value = values[entry];
            double* sums = out + (columns[entry] - low) * width;
            for (int k = 0; k < VECTORS; k++) {
                sums[k] += value * image[k];
            }
        }
    }

    template <int VECTORS>
    void dot(Index entry, Index end, const double* V, Index width, double* image) const {
        constexpr int LANES = VECTORS == 1 ? 4 : 1;  // sums, so that none waits for its last addition
        double sums[LANES][VECTORS] = {};
        auto add = [&](int lane, Index at) {
            for (int k = 0; k < VECTORS; k++) {
                sums[lane][k] += values[at] * V[columns[at] * width + k];
            }
        };
        for (; entry + LANES <= end; entry += LANES) {
            for (int lane = 0; lane < LANES; lane++) {
                add(lane, entry + lane);
            }
        }
        for (int lane = 0; lane < LANES - 1 && entry + lane < end; lane++) {
            add(lane, entry + lane);
        }
        std::copy_n(sums[0], VECTORS, image);
        if constexpr (LANES > 1) {
            image[0] = (sums[0][0] + sums[1][0]) + (sums[2][0] + sums[3][0]);
        }
    }
};

}  // namespace gx
