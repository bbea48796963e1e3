// The active-set kernel with a warp for each problem. ci/kernels compiles this, to keep the source fit for CUDA.
#include "active_set.h"

extern "C" __global__ void prepare(gx::Batch batch, double* memory) {
    gx::Arena arena{memory};
    gx::SharedMatrix(batch, arena).prepare(batch);
}

extern "C" __global__ void solve(gx::Batch batch, const gx::Matrix* shared, double* memory, gx::Index each) {
    gx::Arena arena{memory + blockIdx.x * each};
    gx::ActiveSet solver(batch, arena);
    for (gx::Index problem = blockIdx.x; problem < batch.count; problem += gridDim.x) {
        solver.solve(problem, shared, [] { return false; });
    }
}
