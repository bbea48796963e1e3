// What lsq/region.py does to a cohort, for one whose variables lie together.
#pragma once

#include "team.h"

namespace gx {

// The whole team shares a large cohort, and each member takes a small one alone. Either way, a variable meets the same
// member in every loop, so these need no barrier.
template <bool SHARED>
struct Cohort {
    int begin, end;

    template <class Body>
    KERNEL void each(Body body) const {
        for (int i = begin + (SHARED ? team::rank() : 0); i < end; i += SHARED ? team::SIZE : 1) {
            body(i);
        }
    }

    KERNEL static double summed(double part) { return SHARED ? team::summed(part) : part; }
    KERNEL static double largest(double own) { return SHARED ? team::agreed({own, 0}).value : own; }

    // Take its weighted mean from v, where there is a weight.
    KERNEL void reduce(double* v, const double* weights) const {
        double sum = 0;
        double weight = 0;
        each([&](int i) {
            sum += weights[i] * v[i];
            weight += weights[i];
        });
        const double mean = quotient(summed(sum), summed(weight));
        each([&](int i) { v[i] -= mean * double(weights[i] > 0); });
    }

    // Take the multiplier from the gradient. That is its mean over the free variables. If there are none, it belongs
    // above the gradients of what can fall, and below those of what can rise.
    KERNEL void assess(double* z, const double* x, const double* lower, const double* upper, const double* w) const {
        double sum = 0;
        double weight = 0;
        each([&](int i) {
            const double own = w[i] * double((x[i] > lower[i]) & (x[i] < upper[i]));
            sum += own * z[i];
            weight += own;
        });
        weight = summed(weight);
        double y = quotient(summed(sum), weight);
        if (weight == 0) {
            double falling = -HUGEST;
            double rising = -HUGEST;
            each([&](int i) {
                falling = x[i] > lower[i] ? larger(z[i], falling) : falling;
                rising = x[i] < upper[i] ? larger(-z[i], rising) : rising;
            });
            const double low = largest(falling);
            const double high = -largest(rising);
            y = (low > -HUGEST) == (high < HUGEST) ? (low + high) / 2 : low > -HUGEST ? low : high;
        }
        each([&](int i) { z[i] -= y; });
    }

    // Move v to the nearest point within the bounds whose sum is zero. The weights are used up.
    KERNEL void project(double* v, const double* lower, const double* upper, double* weights) const {
        constexpr int PASSES = 200;
        double sum = 0;
        double weight = 0;
        each([&](int i) {
            sum += v[i];
            weight += weights[i];
        });
        for (int pass = 0; pass < PASSES; pass++) {
            const double shift = quotient(summed(sum), summed(weight));
            double excess = 0;
            each([&](int i) {
                v[i] -= shift * weights[i];
                excess += clipped(v[i], lower[i], upper[i]) - v[i];
            });
            excess = summed(excess);
            if (!(fabs(excess) > 0)) {
                return;
            }
            // The variables beyond their bounds are fixed, on the side with more excess.
            const double side = excess > 0 ? 1.0 : -1.0;
            const double* bound = excess > 0 ? lower : upper;
            sum = weight = 0;
            each([&](int i) {
                weights[i] *= double(side * v[i] >= side * bound[i]);
                v[i] = side * larger(side * v[i], side * bound[i]);
                sum += v[i];
                weight += weights[i];
            });
        }
    }

  private:
    KERNEL static double quotient(double top, double bottom) { return bottom > 0 ? top / bottom : 0.0; }
};

}  // namespace gx
