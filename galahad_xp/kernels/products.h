// Products with a matrix whose rows are wherever row(i) says. Lengths are padded. With ABSOLUTE, it is |matrix|.
#pragma once

#include "team.h"

namespace gx {

template <bool ABSOLUTE>
KERNEL Pack entries(const double* at) {
    return ABSOLUTE ? magnitude(pack(at)) : pack(at);
}

KERNEL double dot(const double* u, const double* v, int length) {
    return team::sum_packs(length, [=](int i) { return pack(u + i) * pack(v + i); });
}

KERNEL void fill(double* v, int length, double value) {
    team::each_pack(length, [=](int i) { pack(v + i) = spread(value); });
}

KERNEL void copy(const double* from, double* to, int length) {
    team::each_pack(length, [=](int i) { pack(to + i) = pack(from + i); });
}

KERNEL void add(double factor, const double* u, double* v, int length) {
    team::each_pack(length, [=](int i) { pack(v + i) += factor * pack(u + i); });
}

constexpr int STRIDE = team::SIZE * WIDTH;

template <bool ABSOLUTE, int PACKS, class Row>
KERNEL void combine_packs(Row row, const double* factors, int count, int at, const double* start, double* out) {
    Pack sums[PACKS];  // these stay in registers
    for (int p = 0; p < PACKS; p++) {
        sums[p] = start ? pack(start + at + p * STRIDE) : Pack{};
    }
    ROLLED for (int i = 0; i < count; i++) {
        const double* from = row(i) + at;
        const double factor = ABSOLUTE ? fabs(factors[i]) : factors[i];
        for (int p = 0; p < PACKS; p++) {
            sums[p] += factor * entries<ABSOLUTE>(from + p * STRIDE);
        }
    }
    for (int p = 0; p < PACKS; p++) {
        pack(out + at + p * STRIDE) = sums[p];
    }
}

// out = start + the sum of factors[i] row(i). A null start is zero.
template <bool ABSOLUTE = false, class Row>
KERNEL void combine(Row row, const double* factors, int count, int length, const double* start, double* out) {
    team::barrier();
    int at = team::rank() * WIDTH;
    for (; at + 7 * STRIDE < length; at += 8 * STRIDE) {
        combine_packs<ABSOLUTE, 8>(row, factors, count, at, start, out);
    }
    if (at + 3 * STRIDE < length) {
        combine_packs<ABSOLUTE, 4>(row, factors, count, at, start, out);
        at += 4 * STRIDE;
    }
    if (at + 2 * STRIDE < length) {
        combine_packs<ABSOLUTE, 3>(row, factors, count, at, start, out);
    } else if (at + STRIDE < length) {
        combine_packs<ABSOLUTE, 2>(row, factors, count, at, start, out);
    } else if (at < length) {
        combine_packs<ABSOLUTE, 1>(row, factors, count, at, start, out);
    }
    team::barrier();
}

// Call keep(i, k, the product of row(i) with vectors[k]) for each row, and each of a few vectors.
template <bool ABSOLUTE, int VECTORS, class Row, class Keep>
KERNEL void cross(Row row, int count, const double* const* vectors, int length, Keep keep) {
    constexpr int ROWS = 4;
    team::each<ROWS>(count, [&](int first) {
        const double* rows[ROWS];
        Pack sums[ROWS][VECTORS] = {};
        for (int i = 0; i < ROWS; i++) {
            rows[i] = row(first + i < count ? first + i : first);
        }
        ROLLED for (int at = 0; at < length; at += WIDTH) {
            for (int i = 0; i < ROWS; i++) {
                for (int k = 0; k < VECTORS; k++) {
                    sums[i][k] += entries<ABSOLUTE>(rows[i] + at) * entries<ABSOLUTE>(vectors[k] + at);
                }
            }
        }
        for (int i = 0; i < ROWS; i++) {
            for (int k = 0; k < VECTORS && first + i < count; k++) {
                keep(first + i, k, total(sums[i][k]));
            }
        }
    });
}

// Call keep(i, the product of row(i) with v) for each row.
template <bool ABSOLUTE = false, class Row, class Keep>
KERNEL void dots(Row row, int count, const double* v, int length, Keep keep) {
    cross<ABSOLUTE, 1>(row, count, &v, length, [&](int i, int, double product) { keep(i, product); });
}

}  // namespace gx
