// The active-set method on a GPU. Each block is one warp, and takes one problem after another.
#pragma once

#include "active_set.h"

namespace gx {

constexpr Index MATRIX = sizeof(Matrix) / sizeof(double) + 1;  // the shared memory begins with the matrix's record

// The numbers that the batch shares, and those that each team needs.
extern "C" __global__ void galahad_xp_measure(Batch batch, Index* sizes) {
    Arena shared{nullptr, MATRIX};
    Arena own{nullptr};
    if (batch.shares_matrix()) {
        static_cast<void>(SharedMatrix(batch, shared));
    }
    static_cast<void>(ActiveSet(batch, own));
    team::once([&] {
        sizes[0] = shared.used;
        sizes[1] = own.used;
    });
}

extern "C" __global__ void galahad_xp_prepare(Batch batch, double* shared) {
    Arena arena{shared, MATRIX};
    SharedMatrix matrix(batch, arena);
    matrix.prepare(batch);
    team::once([&] { *reinterpret_cast<Matrix*>(shared) = matrix; });
}

extern "C" __global__ void galahad_xp_solve(Batch batch, const Matrix* shared, double* memory, Index each, Index begin,
                                            Index end) {
    Arena arena{memory + blockIdx.x * each};
    ActiveSet solver(batch, arena);
    for (Index problem = begin + blockIdx.x; problem < end; problem += gridDim.x) {
        solver.solve(problem, batch.shares_matrix() ? shared : nullptr, [] { return false; });
    }
}

}  // namespace gx
