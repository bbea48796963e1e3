// What a caller hands over, and the memory that a team works in.
#pragma once

#include "team.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace gx {

// Entry (i, j) of each problem's matrix, or entry i of its vector. A stride of zero shares it.
template <class Number>
struct View {
    Number* first;  // null if it is absent
    Index next_row, next_column, next_problem;

    KERNEL Number& operator()(Index problem, int i = 0, int j = 0) const {
        return first[problem * next_problem + i * next_row + j * next_column];
    }
};

using Input = View<const double>;

// Their values and reasons are in lsq/judge.py and lsq/tuning.py.
struct Settings {
    double goal;        // the backward error at which to stop
    double rounding;    // by which a residual may differ from A x - b, relative to the terms of its row
    double cancelled;   // what terms count for that must cancel to rounding
    double least_fall;  // along a flat direction of a Gram matrix, relative to its terms, that makes it a ray
    double largest;     // norm of a column or of b; its inverse is the smallest
    double infinity;    // a finite bound as large as this is declined
    double dust;        // the relative distance from a bound that rounding could explain
    double forms_gram;  // if not zero, a problem that is given no Gram matrix forms its own
    double face;        // the most free variables
    double steps;       // the most variables that one problem may free, one after another
};

// Minimize |A x - b|_w^2 / 2, or x'A x / 2 - b'x if is_gram, plus sigma |x - x_s|^2 / 2 + linear'x,
// for lower <= x <= upper, and with the variables of each cohort summing to its total.
struct Batch {
    Index count;
    int o, n, cohorts;
    bool is_gram;
    bool is_trusted;  // whether a Gram matrix is known to be symmetric and semidefinite
    Settings settings;
    Input A, gram;  // A'A may be given if A is shared. It includes the weights if they are shared too.
    Input b, w, sigma, x_s, linear, lower, upper, totals, x0;
    View<const Index> cohort;  // a number outside 0 to cohorts - 1 is none. If absent, all are in the first.
    View<double> x, r, g, z, y, figures;
    View<Index> x_stat;

    KERNEL bool shares_matrix() const { return count > 1 && A.next_problem == 0; }
    KERNEL bool shares_weights() const { return !w.first || w.next_problem == 0; }
};

enum Figure { OUTCOME, ERROR, STEPS, OBJECTIVE, MISFIT, DUAL, PRIMAL, FIGURES };

enum Outcome {
    MEASURED,   // the error is that of the answer
    DOUBTFUL,   // the same, but large terms may have drowned small ones
    CUT_SHORT,  // the same, at the limit on steps
    RAY,        // z is a direction in which the objective seems to fall without end
    DECLINED,   // the data are out of range, or the caller has asked to stop; nothing else was written
};

// Hands out arrays from one block. With a null block it only counts.
struct Arena {
    double* block;
    Index used = 0;

    KERNEL double* numbers(Index count) {
        double* array = block ? block + used : nullptr;
        used += (count + 3) / 4 * 4;
#ifdef __SANITIZE_ADDRESS__  // a gap after each array lets the sanitizer see a stray access
        used += 4;
        ASAN_POISON_MEMORY_REGION(array ? array + count : nullptr, array ? 8 * (block + used - array - count) : 0);
#endif
        return array;
    }

    KERNEL int* indices(Index count) { return reinterpret_cast<int*>(numbers(count / 2 + 1)); }
};

}  // namespace gx
