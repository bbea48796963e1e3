// All of a projected quasi-Newton step but its product. The portable twin is in lsq/methods/descent.py.
//
// With the steps S, the changes Y of the gradient, the triangle R of S'Y and its diagonal D, the two-loop recursion is
//     a = R^-1 S'q,   u = W (q - Y a),   d = gamma u + S R^-T (D a - gamma Y'u)
// (Byrd, Nocedal and Schnabel, 1994). So a step is four *sweeps* over the variables. A team takes one piece of one
// problem, and leaves its part of each sum. Between two sweeps, a team for each problem adds those up in order.
#pragma once

#include "cohorts.h"

namespace gx {

// As kernels/descent.py packs it. Each array has the problem first.
struct Descent {
    Index count, n;
    Index pieces, length;  // of each problem, and about how many variables each has
    Index memory, room;    // pairs, and the places that each of their vectors has
    Index cohorts;
    const Index* labels;  // the cohort of each variable, in rising order. `cohorts` stands for none.
    const Index* starts;  // the first variable of each
    struct Given {
        const double* first;
        Index next_problem;
    } lower, upper, weights, sigma;
    double *x, *z, *s;
    double* movable;  // the weights, or zero where a variable cannot move
    double* work;     // q, then u, and between two steps x + s
    double* pairs;    // S, then Y
    double* inverse;  // R^-1, and under it D. The pairs take turns in their slots.
    double* figures;
    double* parts;
    const double* image;  // A'A s, or null before the first step
    Index slot;           // for this step's pair
};

enum Phase { MEASURE, FIND_LENGTH, ADVANCE, REMEMBER, CORRECT, FIND_SHARES, CHORD, PHASES };

class Step {
  public:
    KERNEL static bool is_sweep(int phase) { return phase % 2 == 0; }
    KERNEL static Index tasks(const Descent& all, int phase) { return all.count * (is_sweep(phase) ? all.pieces : 1); }

    KERNEL static void run(const Descent& all, int phase, Index task) {
        const Index each = is_sweep(phase) ? all.pieces : 1;
        Step step(all, task / each, task % each);
        switch (phase) {
        case MEASURE:
            return step.measure();
        case FIND_LENGTH:
            return step.find_length();
        case ADVANCE:
            return step.advance();
        case REMEMBER:
            return step.remember();
        case CORRECT:
            return step.correct();
        case FIND_SHARES:
            return step.find_shares();
        default:
            return step.chord();
        }
    }

  private:
    // A problem's figures are these, and then three rows with one for each pair. Its sums are two, and two such rows.
    enum Figure { SQUARED_ERROR, ALPHA, CURVATURE, DESCENT, ROWS };

    const Descent& all;
    const Index piece, begin;
    const int size, m, slot;
    const double *lower, *upper, *weights, *image;
    const double sigma;
    double *x, *z, *s, *movable, *work, *pairs, *inverse, *diagonal, *figures, *parts;

    KERNEL Step(const Descent& all, Index problem, Index piece)
        : all(all), piece(piece), begin(edge(piece)), size(int(edge(piece + 1) - begin)), m(int(all.memory)),
          slot(int(all.slot)), sigma(all.sigma.first[problem * all.sigma.next_problem]) {
        const Index at = problem * all.n + begin;
        lower = all.lower.first + problem * all.lower.next_problem + begin;
        upper = all.upper.first + problem * all.upper.next_problem + begin;
        weights = all.weights.first + problem * all.weights.next_problem + begin;
        image = all.image ? all.image + at : nullptr;
        x = all.x + at;
        z = all.z + at;
        s = all.s + at;
        movable = all.movable + at;
        work = all.work + at;
        pairs = all.pairs + problem * 2 * m * all.room + begin;
        inverse = all.inverse + problem * (m + 2) * m;
        diagonal = inverse + m * m;
        figures = all.figures + problem * (ROWS + 3 * m);
        parts = all.parts + problem * (2 + 2 * m) * all.pieces;
    }

    // No cohort is cut.
    KERNEL Index edge(Index at) const {
        const Index i = at * all.length;
        return i >= all.n ? all.n : all.cohorts && all.labels[i] < all.cohorts ? all.starts[all.labels[i]] : i;
    }

    KERNEL double* S(int pair) const { return pairs + pair * all.room; }
    KERNEL double* Y(int pair) const { return pairs + (m + pair) * all.room; }
    KERNEL double* row(int k) const { return figures + ROWS + k * m; }
    KERNEL double& gamma() const { return diagonal[m]; }

    // The sweeps.

    KERNEL void measure() const {
        leave(0, [&](auto at) { return -at(z) * at(s); });
        leave(1, [&](auto at) { return at(s) * (at(image) + sigma * at(s)); });
    }

    KERNEL void advance() const {
        if (image) {
            take_step();
        }
        each_cohort([&](auto cohort) { cohort.assess(z, x, lower, upper, weights); });
        each([&](auto at) {
            const auto can_move = ((at(x) > at(lower)) | (at(z) < 0)) & ((at(x) < at(upper)) | (at(z) > 0));
            at(movable) = can_move & (at(lower) < at(upper)) ? at(weights) : at.zero();
            at(work) = at(movable) > 0 ? at(z) : at.zero();
        });
        leave(0, [&](auto at) { return at(work) * (at(movable) * at(work)); });
        each_cohort([&](auto cohort) { cohort.reduce(work, movable); });
        const double* y = Y(slot);
        leave(1, [&](auto at) { return at(y) * (at(weights) * at(y)); });
        for (int pair = 0; pair < m; pair++) {
            const double* step = S(pair);
            leave(2 + pair, [&](auto at) { return at(step) * at(work); });
            leave(2 + m + pair, [&](auto at) { return at(step) * at(y); });
        }
    }

    KERNEL void take_step() const {
        const double alpha = figures[ALPHA];
        double* step = S(slot);
        double* y = Y(slot);
        each([&](auto at) {
            const auto change = at(image) + sigma * at(s);
            at(x) = at(work) - (1 - alpha) * at(s);
            at(z) += alpha * change;
            at(step) = at(s);
            at(y) = at(movable) > 0 ? change : at.zero();
        });
        each_cohort([&](auto cohort) { cohort.reduce(y, movable); });
    }

    KERNEL void correct() const {
        add_to_work(Y(0), row(0), -1);
        each([&](auto at) { at(work) *= gamma() * at(movable); });
        for (int pair = 0; pair < m; pair++) {
            const double* y = Y(pair);
            leave(pair, [&](auto at) { return at(y) * at(work); });
        }
    }

    KERNEL void chord() const {
        add_to_work(S(0), row(2), 1);
        each([&](auto at) {
            at(work) = at(movable) > 0 ? at(x) - at(work) : at(x);
            at(s) = at(movable);
        });
        each_cohort([&](auto cohort) { cohort.project(work, lower, upper, s); });
        each([&](auto at) {
            at(work) = smaller(at(upper), larger(at(lower), at(work)));  // in this order, a NaN stays
            at(s) = at(work) - at(x);
        });
    }

    KERNEL void add_to_work(const double* vectors, const double* factors, double sign) const {
        for (int pair = 0; pair < m; pair += 2) {
            const double* first = vectors + pair * all.room;
            const double* second = first + all.room;
            const double a = sign * factors[pair];
            const double b = sign * factors[pair + 1];
            each([&](auto at) { at(work) += a * at(first) + b * at(second); });
        }
    }

    // What comes between them.

    KERNEL void find_length() const {
        const double descent = sum(0);
        const double curvature = sum(1);
        team::once([&] {
            figures[ALPHA] = smaller(1.0, larger(0.0, descent / (fabs(curvature) + 1e-300)));
            figures[CURVATURE] = curvature;
            figures[DESCENT] = descent;
        });
    }

    KERNEL void remember() const {
        const double error = sum(0);
        if (image) {
            replace_oldest();
        }
        keep_sums(2, row(1));
        team::each(m, [&](int i) { row(0)[i] = times(inverse + i * m, 1, row(1)); });
        team::once([&] {
            figures[SQUARED_ERROR] = error;
            gamma() = gamma() > 0 ? gamma() : 1.0;
        });
    }

    // Without its oldest pair, R^-1 just loses a row and a column. After a step that was not downhill, it loses all.
    KERNEL void replace_oldest() const {
        const bool is_downhill = figures[DESCENT] > 0;
        const double rho = is_downhill && figures[CURVATURE] > 0 ? 1 / figures[CURVATURE] : 0.0;
        const double length = rho * sum(1);
        keep_sums(2 + m, row(1));
        team::each(m * m,
                   [&](int i) { inverse[i] = is_downhill && i / m != slot && i % m != slot ? inverse[i] : 0.0; });
        team::each(m,
                   [&](int i) { inverse[i * m + slot] = i == slot ? rho : -rho * times(inverse + i * m, 1, row(1)); });
        team::once([&] {
            diagonal[slot] = figures[CURVATURE];
            gamma() = length > 0 ? 1 / length : 1.0;
        });
    }

    KERNEL void find_shares() const {
        keep_sums(0, row(1));
        team::each(m, [&](int i) { row(1)[i] = diagonal[i] * row(0)[i] - row(1)[i]; });
        team::each(m, [&](int i) { row(2)[i] = times(inverse + i, m, row(1)); });
    }

    KERNEL double times(const double* line, int stride, const double* v) const {
        double product = 0;
        for (int i = 0; i < m; i++) {
            product += line[i * stride] * v[i];
        }
        return product;
    }

    KERNEL double sum(int which) const {
        return team::sum(int(all.pieces), [&](int i) { return parts[which * all.pieces + i]; });
    }

    KERNEL void keep_sums(int first, double* to) const {
        for (int pair = 0; pair < m; pair++) {
            const double value = sum(first + pair);
            team::once([&] { to[pair] = value; });
        }
    }

    // The loops of a piece. It is not padded, so a body is given packs, and then the numbers that are left.

    struct AtPack {
        int i;
        KERNEL Pack& operator()(double* v) const { return pack(v + i); }
        KERNEL Pack operator()(const double* v) const { return pack(v + i); }
        KERNEL Pack zero() const { return Pack{}; }
    };

    struct AtNumber {
        int i;
        KERNEL double& operator()(double* v) const { return v[i]; }
        KERNEL double operator()(const double* v) const { return v[i]; }
        KERNEL double zero() const { return 0; }
    };

    template <class Body>
    KERNEL void each(Body body) const {
        const int whole = size / WIDTH * WIDTH;
        team::each_pack(whole, [&](int i) { body(AtPack{i}); });
        for (int i = whole; i < size; i++) {
            body(AtNumber{i});
        }
    }

    template <class Term>
    KERNEL void leave(int which, Term term) const {
        const int whole = size / WIDTH * WIDTH;
        double part = team::sum_packs(whole, [&](int i) { return term(AtPack{i}); });
        for (int i = whole; i < size; i++) {
            part += term(AtNumber{i});
        }
        team::once([&] { parts[which * all.pieces + piece] = part; });
    }

    template <class Body>
    KERNEL void each_cohort(Body body) const {
        if (!all.cohorts || !size) {
            return;
        }
        const Index first = all.labels[begin];
        const Index last = all.labels[begin + size - 1];
        const int count = int((last < all.cohorts ? last + 1 : last) - first);
        auto start = [&](int k) { return int(all.starts[first + k] - begin); };
        if (team::SIZE == 1 || size < count * team::SIZE / 2) {
            team::each(count, [&](int k) { body(Cohort<false>{start(k), start(k + 1)}); });
            return;
        }
        team::barrier();
        for (int k = 0; k < count; k++) {
            body(Cohort<true>{start(k), start(k + 1)});
        }
        team::barrier();
    }
};

}  // namespace gx
