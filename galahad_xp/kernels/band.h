// L D L' of a narrow definite band, on the CPU. LAPACK, its twin, spends most of its time there on calling BLAS.
//
// band[j * width + k] is entry (j + k, j). In the factors, the diagonal's place has the inverse of D.
#pragma once

#include <algorithm>

#include "team.h"

namespace gx {

// Factorize diag(scale) K diag(scale) + diag(shift). It stops at a pivot that is not positive, and leaves that last.
inline void factorize_band(const double* K, const double* scale, const double* shift, Index n, int width, double* L) {
    for (Index j = 0; j < n; j++) {
        double* column = L + j * width;
        for (int k = 0; k < width; k++) {
            column[k] = j + k < n ? K[j * width + k] * scale[j] * scale[j + k] : 0.0;
        }
        column[0] += shift[j];
    }
    for (Index j = 0; j < n; j++) {
        double* column = L + j * width;
        if (!(column[0] > 0)) {
            L[(n - 1) * width] = column[0];
            return;
        }
        column[0] = 1 / column[0];
        for (int k = 1; k < width && j + k < n; k++) {
            const double multiplier = column[k] * column[0];
            for (int i = k; i < width; i++) {
                column[k * width + i - k] -= multiplier * column[i];
            }
            column[k] = multiplier;
        }
    }
}

// In place. The neighbour's term comes last, since each row has to wait for it.
inline void solve_band(const double* L, Index n, int width, double* x) {
    double neighbour = 0;
    for (Index j = 0; j < n; j++) {
        double rest = x[j];
        for (Index k = std::min<Index>(width - 1, j); k > 1; k--) {
            rest -= L[(j - k) * width + k] * x[j - k];
        }
        x[j] = neighbour = j ? rest - L[(j - 1) * width + 1] * neighbour : rest;
    }
    neighbour = 0;
    for (Index j = n - 1; j >= 0; j--) {
        double rest = x[j] * L[j * width];
        for (Index k = std::min<Index>(width - 1, n - 1 - j); k > 1; k--) {
            rest -= L[j * width + k] * x[j + k];
        }
        x[j] = neighbour = rest - L[j * width + 1] * neighbour;
    }
}

}  // namespace gx
