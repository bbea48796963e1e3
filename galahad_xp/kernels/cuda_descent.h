// The quasi-Newton step on a GPU. A launch runs one phase, with a warp for each of its tasks.
#pragma once

#include "descent.h"

namespace gx {

extern "C" __global__ void galahad_xp_descend(Descent all, Index phase) {
    const Index task = (Index(blockIdx.x) * blockDim.x + threadIdx.x) / team::SIZE;
    if (task < Step::tasks(all, int(phase))) {
        Step::run(all, int(phase), task);
    }
}

}  // namespace gx
