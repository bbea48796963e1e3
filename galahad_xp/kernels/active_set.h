// A primal active-set method: free the steepest variable, walk to the minimizer on the face, and hold each variable
// that meets a bound on the way. Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
//
// It works in rounds. Each starts from a fresh residual, so it also refines the one before. The first rounds use the
// Gram matrix if there is one. The others use the columns of A: all of them, or if there are many a pool of the best.
// A held variable's *claim* is the rate at which the objective would fall if it moved, with unit columns.
#pragma once

#include "point.h"

namespace gx {

class ActiveSet {
  public:
    KERNEL ActiveSet(const Batch& batch, Arena& arena)
        : batch(batch), settings(batch.settings), problem(batch, arena), face(problem, arena, Face::capacity(batch)),
          whole(problem, arena, shares_hessian() && face.most == batch.n ? batch.n : 0), point(problem, arena),
          n(batch.n), x(point.x), g(point.g), rise(arena.numbers(problem.width)), fall(arena.numbers(problem.width)),
          travel(arena.numbers(problem.width)), moves(arena.numbers(face.most)),
          multipliers(arena.numbers(batch.cohorts)), pool(arena.indices(n)) {}

    // Solve one problem and write its answer. `is_halted` is asked now and then.
    template <class Halted>
    KERNEL void solve(Index index, const Matrix* shared, Halted is_halted) {
        steps = 0;
        aim = settings.goal;
        is_ray = is_full = false;
        if (!problem.load(index, shared) || !is_convex() ||
            !start(index, shared && problem.A.squares == shared->squares)) {
            team::once([&] { batch.figures(index, OUTCOME) = DECLINED; });
            return;
        }
        double least = HUGEST;
        for (int round = 0, idle = 0; !has_arrived() && idle < PATIENCE && may_step(); round++) {
            if (round == GRAM_ROUNDS && !face.image && !problem.is_gram) {
                set_up_face(true);
                idle = 0;
            }
            const double before = steps;
            descend(round == 0 && !batch.x0.first ? 1e-14 : 1e-10, is_halted);
            if (is_ray) {
                break;
            }
            settle(round < 2 || pooled < n, round > 0 || face.image);
            const bool is_sifting = pooled < n && steps > before;
            idle = error < least / 2 || is_sifting ? 0 : idle + 1;
            least = smaller(least, error);
        }
        report(index);
    }

  private:
    static constexpr int PATIENCE = 3;  // rounds in a row without a gain
    static constexpr int MISSES = 8;    // in one round: variables with a claim that could not be freed
    static constexpr int GRAM_ROUNDS = 2;
    static constexpr int SHARERS = 16;  // the fewest problems that repay a factor of the whole Hessian
    static constexpr int FEW_HELD =
        5;                           // with one variable in so many on a bound, holding those beats freeing the others
    static constexpr int RUNS = 48;  // the fewest held variables in a pool

    const Batch& batch;
    const Settings& settings;
    Problem problem;
    Face face;
    Face whole;  // of all the variables, if the problems share it
    Point point;
    const int n;
    double *const x, *const g;
    double *rise, *fall;  // times the gradient, these give the claims. Both are 0 if a variable is free or barred.
    double* travel;       // of this round, without the rounding of x
    double* moves;        // of the free variables, which the gradient has yet to follow
    double* multipliers;
    int* pool;
    int pooled = 0;
    double steps = 0;
    double error = 0;
    double aim = 0;  // for the error of each entry
    bool has_tried_whole = false;
    bool is_ray = false;
    bool is_full = false;  // or halted

    KERNEL double goal() const { return aim * sqrt(double(n)); }

    // Heavy rows that contradict each other hide the rest in their terms, unless those cancel to rounding.
    KERNEL bool has_arrived() {
        const double strict = settings.goal * settings.cancelled;
        if (error <= goal() && error > strict && point.has_heavy_rows()) {
            aim = strict;
        }
        return error <= goal();
    }

    KERNEL bool may_step() const { return steps < settings.steps && !is_full; }
    KERNEL bool is_inside(int j) const { return x[j] > problem.lower[j] && x[j] < problem.upper[j]; }
    KERNEL double room(int j, bool up) const { return up ? problem.upper[j] - x[j] : x[j] - problem.lower[j]; }

    // Each team factorizes for itself, and a GPU has about as many teams as problems.
    KERNEL bool shares_hessian() const {
        return team::SIZE == 1 && batch.count >= SHARERS && batch.shares_matrix() && !batch.sigma.next_problem;
    }

    KERNEL bool is_convex() {
        const bool needs_check = problem.is_gram && !batch.is_trusted;
        return !needs_check || (face.most == n && problem.is_semidefinite(face.basis, padded(n)));
    }

    // The main loop. It ends when the claims are down to what rounding could explain.
    template <class Halted>
    KERNEL void descend(double reduction, Halted is_halted) {
        begin_round();
        const double least = face.image ? 0.0 : reduction * largest_slope();
        minimize();
        for (int tries = 0, misses = 0; tries < 8 * pooled + 8 && misses < MISSES && may_step(); tries++) {
            const Choice best = steepest();
            const int j = best.index;
            if (!(best.value > least)) {
                break;
            }
            const double from = x[j];
            bar(j);
            if (face.image && !has_true_claim(j)) {
                continue;
            }
            if (!release(j)) {
                misses++;
                continue;
            }
            if (is_ray) {
                break;
            }
            walk(face.rank - 1);
            follow();
            if (face.place[j] < 0 && x[j] == from) {
                bar(j);
            }
            steps++;
            is_full = is_full || (Index(steps) % 64 == 0 && is_halted());
        }
    }

    // Starting.

    ROUTINE bool start(Index index, bool has_shared_matrix) {
        const bool with_images = !problem.A.gram;
        read(batch.x0, index, n, 0, x);
        fill(g, problem.width, 0);
        error = HUGEST;
        if (batch.x0.first) {
            if (team::sum(n, [&](int j) { return !is_finite(x[j]); }) > 0 || !enter(true)) {
                return false;
            }
            // The free columns of a good guess are independent. Any other start must be the answer itself.
            const bool is_guess = set_up_face(with_images, 1e-10);
            error = point.measure(face, false);
            if (is_guess || error <= goal()) {
                return true;
            }
            fill(x, problem.width, 0);
            error = HUGEST;
        }
        if (!enter(false)) {
            return false;
        }
        if (with_images || !has_shared_matrix || !has_whole_face() || !start_from_whole_face()) {
            face.clear(with_images);
            set_up_anchors();
        }
        return true;
    }

    // It is factorized once, from shared data alone, and is of use only if it is clearly definite.
    KERNEL bool has_whole_face() {
        if (whole.most > 0 && !has_tried_whole) {
            has_tried_whole = true;
            face.clear(false);
            bool is_definite = true;
            for (int j = 0; j < n && is_definite; j++) {
                if (problem.cohort[j] >= 0 && face.anchor_of(j) < 0) {
                    face.admit(j);
                    face.offer_anchor();
                } else {
                    is_definite = add_if_independent(j, 1e-6);
                }
            }
            whole.take(face);
        }
        return whole.size == n;
    }

    // If the minimizer without bounds breaks few of them, start at the nearest point and hold those.
    KERNEL bool start_from_whole_face() {
        auto direction = [&](int d) { return whole.direction(d); };
        double* uphill = whole.vector;
        dots(direction, whole.rank, g, problem.width, [&](int d, double product) { whole.slope[d] = product; });
        combine(direction, whole.slope, whole.rank, problem.width, nullptr, uphill);
        if (FEW_HELD * team::sum(n, [&](int j) { return !(fabs(uphill[j]) < room(j, uphill[j] < 0)); }) > n) {
            return false;
        }
        team::each(n, [&](int j) {
            const double from = x[j];
            x[j] -= uphill[j];
            uphill[j] = from;
        });
        if (!enter(true)) {
            copy(uphill, x, problem.width);
            return false;
        }
        team::each(n, [&](int j) { travel[j] = x[j] - uphill[j]; });
        add_hessian(point.list, point.values, point.gather(travel));
        face.take(whole);
        team::each(face.rank, [&](int d) { face.slope[d] = 0; });
        for (int i = n - 1; i >= 0; i--) {
            const int j = face.variable[i];
            if (!is_inside(j) && (problem.cohort[j] < 0 || face.members(problem.cohort[j]) > 1)) {
                face.hold(i);
            }
        }
        return true;
    }

    // Make x feasible. From a cold start, each cohort's total goes to the variables where it does the most good.
    ROUTINE bool enter(bool is_warm) {
        team::each(n, [&](int j) { x[j] = clipped(x[j], problem.lower[j], problem.upper[j]); });
        if (!is_warm) {
            point.evaluate();
        }
        fill(travel, problem.width, 0);
        for (int c = 0; c < problem.cohorts; c++) {
            auto merit = [&](int j, double gap) {
                const double move = smaller(fabs(gap), room(j, gap > 0));
                const double gain = (gap > 0 ? -g[j] : g[j]) - move * problem.A.squares[j] / 2;
                return is_warm ? smaller(room(j, true), room(j, false)) : gain;
            };
            if (!close_gap(c, merit)) {
                return false;
            }
        }
        if (!is_warm && problem.cohorts > 0 && problem.A.gram) {
            add_hessian(point.list, point.values, point.gather(travel));
        } else if (!is_warm && problem.cohorts > 0) {
            point.evaluate();
        }
        return true;
    }

    // Bring a cohort to its total, by moving one variable after another. False if the bounds do not allow it.
    template <class Merit>
    ROUTINE bool close_gap(int c, Merit merit) {
        for (int tries = 0; tries <= n + 2; tries++) {
            const double gap =
                problem.totals[c] - team::sum(n, [&](int j) { return problem.cohort[j] == c ? x[j] : 0; });
            const double size = team::sum(n, [&](int j) { return problem.cohort[j] == c ? fabs(x[j]) : 0; });
            if (fabs(gap) <= (tries ? 4 : 1) * EPS * size) {
                return true;
            }
            const int j = team::best(n, -HUGEST, [&](int j) {
                              return problem.cohort[j] == c && room(j, gap > 0) > 0 ? merit(j, gap) : -HUGEST;
                          }).index;
            if (j < 0 || tries > n) {
                return fabs(gap) <= 16 * EPS * size;
            }
            const double target = clipped(x[j] + gap, problem.lower[j], problem.upper[j]);
            team::once([&] {
                travel[j] += target - x[j];
                x[j] = target;
            });
        }
        return false;
    }

    // Each cohort keeps a variable on the face, even if it is on a bound. Its gradient is the cohort's multiplier.
    KERNEL void set_up_anchors() {
        for (int c = 0; c < problem.cohorts; c++) {
            const int j = team::best(n, 0, [&](int j) {
                              return problem.cohort[j] != c ? 0.0 : is_inside(j) ? 3.0 : room(j, false) > 0 ? 2.0 : 1.0;
                          }).index;
            is_full = is_full || (j >= 0 && face.size == face.most);
            if (j >= 0 && !is_full) {
                face.admit(j);
                face.offer_anchor();
            }
        }
    }

    // Free the variables that are inside their bounds. With a least pivot, it gives up at the first that is dependent.
    ROUTINE bool set_up_face(bool with_images, double least_pivot = 0) {
        face.clear(with_images);
        set_up_anchors();
        if (least_pivot > 0 && team::sum(n, [&](int j) { return is_inside(j); }) > face.most) {
            return false;
        }
        for (int j = 0; j < n && face.size < face.most; j++) {
            if (face.place[j] < 0 && is_inside(j) && !add_if_independent(j, least_pivot) && least_pivot > 0) {
                return false;
            }
        }
        return true;
    }

    ROUTINE bool add_if_independent(int j, double least_pivot) {
        face.admit(j);
        const double curvature = face.conjugate();
        if (!(curvature > least_pivot * scaled_square()) || is_flat(curvature)) {
            face.hold(face.size - 1);
            return false;
        }
        face.extend(curvature, 0);
        face.offer_anchor();
        return true;
    }

    // Choosing a variable.

    KERNEL void mark(int j) const {
        rise[j] = j < n && face.place[j] < 0 && room(j, true) > 0 ? -problem.unit[j] : 0.0;
        fall[j] = j < n && face.place[j] < 0 && room(j, false) > 0 ? problem.unit[j] : 0.0;
    }

    KERNEL void bar(int j) {
        team::once([&] { rise[j] = fall[j] = 0; });
    }

    KERNEL double largest_slope() const {
        auto slope = [&](int i) {
            return fabs(point.reduced(face, face.variable[i])) * problem.unit[face.variable[i]];
        };
        return larger(steepest().value, team::best(face.size, 0, slope).value);
    }

    KERNEL double claim(int j) const {
        const double z = point.reduced(face, j);
        return larger(z * rise[j], z * fall[j]);
    }

    KERNEL void begin_round() {
        team::each(problem.width, [&](int j) { mark(j); });
        team::each(face.most, [&](int i) { moves[i] = 0; });
        fill(travel, problem.width, 0);
        const int runs = face.size > RUNS ? face.size : RUNS;
        pooled = face.image && n > 2 * (face.size + runs) ? face.size + runs : n;
        team::each(face.image ? pooled : 0, [&](int i) { pool[i] = pooled == n ? i : pool_member(i, runs); });
    }

    // The free variables, and then the best of each run of variables, since neighbours tend to be alike.
    KERNEL int pool_member(int i, int runs) const {
        if (i < face.size) {
            return face.variable[i];
        }
        const int begin = int(Index(i - face.size) * n / runs);
        const int end = int(Index(i - face.size + 1) * n / runs);
        Choice best = {-HUGEST, begin};
        for (int j = begin; j < end; j++) {
            const double z = point.reduced(face, j);
            const double value = larger(rise[j] != 0 ? z * rise[j] : -HUGEST, fall[j] != 0 ? z * fall[j] : -HUGEST);
            best = value > best.value ? Choice{value, j} : best;
        }
        return best.index;
    }

    ROUTINE Choice steepest() const {
        if (face.image) {
            const Choice best = team::best(pooled, 0, [&](int i) { return claim(pool[i]); });
            return {best.value, best.index < 0 ? -1 : pool[best.index]};
        }
        if (problem.cohorts > 1 || batch.cohort.first) {
            return team::best(n, 0, [&](int j) { return claim(j); });
        }
        const double multiplier = problem.cohorts > 0 && face.anchor[0] >= 0 ? g[face.anchor[0]] : 0.0;
        return team::best_of_packs(problem.width, [&](int j) {
            const Pack z = pack(g + j) - multiplier;
            return larger(z * pack(rise + j), z * pack(fall + j));
        });
    }

    // Whether it counts beside the terms of its own gradient.
    KERNEL bool has_true_claim(int j) const {
        const int anchor = face.anchor_of(j);
        const double terms = point.terms_of(j) + (anchor < 0 ? 0.0 : point.terms_of(anchor));
        return fabs(point.reduced(face, j)) > aim / 8 * terms;
    }

    // Freeing it.

    // The squared length of the newest direction, with unit columns.
    KERNEL double scaled_square() const {
        const double* v = face.direction(face.rank) + face.image;
        return team::sum(face.size,
                         [&](int i) { return v[i] * v[i] * (problem.A.squares[face.variable[i]] + problem.sigma); });
    }

    // Whether rounding could explain the curvature along the newest direction.
    ROUTINE bool is_flat(double curvature) {
        const double square = scaled_square();
        if (!face.image || !(curvature > 0)) {
            return !(curvature > (problem.is_gram ? 4 : 100) * EPS * square);
        }
        if (problem.sigma > 0 || curvature > face.size * settings.rounding * settings.rounding * square) {
            return false;
        }
        const double* v = face.direction(face.rank);  // row by row, since some may be far heavier than others
        auto column = [&](int i) { return problem.A.column(face.variable[i]); };
        combine<true>(column, v + face.image, face.size, face.image, nullptr, face.vector);
        const double longest = team::best(face.size, 0, [&](int i) {
                                   return fabs(v[face.image + i]) / problem.unit[face.variable[i]];
                               }).value;
        return team::sum(problem.o, [&](int i) {
                   return problem.w[i] > 0 && fabs(v[i]) > settings.rounding * (face.vector[i] + EPS * longest);
               }) == 0;
    }

    // Put in the face's vector what gives the objective's slope as its product with a direction.
    KERNEL void gather_gradient() {
        double* pull = face.vector;
        team::each_pack(face.image, [&](int i) { pack(pull + i) = pack(problem.w + i) * pack(point.y + i); });
        team::each(padded(face.size), [&](int i) {
            const int j = i < face.size ? face.variable[i] : -1;
            pull[face.image + i] = j < 0 ? 0.0 : face.image ? problem.further(j, x) : g[j];
        });
    }

    // Put variable j on the face, unless that would gain nothing.
    ROUTINE bool release(int j) {
        if (face.size == face.most) {
            is_full = true;
            return false;
        }
        const double z = point.reduced(face, j);
        face.admit(j);
        double curvature = face.conjugate();
        const bool flat = is_flat(curvature);
        gather_gradient();
        if (flat) {
            curvature = curvature_if_flat(z);
        }
        const double slope = dot(face.direction(face.rank), face.vector, face.length());
        if (!(curvature > 0 && (z > 0 ? slope > 0 : slope < 0))) {
            is_ray = false;
            face.hold(face.size - 1);
            return false;
        }
        face.extend(curvature, slope);
        face.offer_anchor();
        team::once([&] { moves[face.size - 1] = 0; });
        return true;
    }

    // Only a linear term can fall along a flat direction. If it clearly does, the walk goes on to the next bound, or
    // there is none and the direction is a ray. Returns the curvature to assume, or zero to leave the variable held.
    KERNEL double curvature_if_flat(double z) {
        if (!face.image && !problem.is_gram) {
            return 0;  // a later round can tell more
        }
        double* v = face.direction(face.rank) + face.image;
        auto scaled = [&](int i) { return fabs(v[i]) / problem.unit[face.variable[i]]; };
        const double longest = team::best(face.size, 0, scaled).value;
        fill(face.direction(face.rank), face.image, 0);
        const double slope = fabs(dot(v, face.vector + face.image, padded(face.size)));
        const double terms = team::sum(face.size, [&](int i) {
            const int j = face.variable[i];
            return fabs(v[i]) * (fabs(problem.linear[j]) + (problem.is_gram ? fabs(problem.b[j]) : 0.0));
        });
        const double floor = 4 * EPS * longest * longest;
        if (!(slope > (problem.is_gram ? settings.least_fall : settings.goal) * terms)) {
            return problem.is_gram && slope > settings.rounding * terms ? floor : 0.0;
        }
        team::each(face.size, [&](int i) { v[i] = scaled(i) > 1e-11 * longest ? v[i] : 0.0; });
        auto is_stopped = [&](int i) { return v[i] != 0 && is_finite(room(face.variable[i], (v[i] > 0) == (z < 0))); };
        is_ray = team::sum(face.size, is_stopped) == 0;
        return EPS * EPS * floor;
    }

    // Walking.

    // Go to the minimizer on the face. The directions before the first have no slope.
    ROUTINE void walk(int first) {
        for (int left = face.size; left >= 0 && first < face.rank; left--, first = 0) {
            const double* uphill = face.vector + face.image;
            auto direction = [&](int d) { return face.direction(first + d); };
            combine(direction, face.slope + first, face.rank - first, face.length(), nullptr, face.vector);
            const Choice stop = team::best(face.size, 0, [&](int i) {
                const double distance = room(face.variable[i], uphill[i] < 0);
                return fabs(uphill[i]) > distance ? fabs(uphill[i]) / distance : 0.0;
            });
            const double alpha = stop.index < 0 ? 1.0 : 1 / stop.value;
            add(-alpha, face.vector, point.y, face.image);
            team::each(face.size, [&](int i) {
                const int j = face.variable[i];
                const double bound = uphill[i] < 0 ? problem.upper[j] : problem.lower[j];
                x[j] = i == stop.index ? bound : clipped(x[j] - alpha * uphill[i], problem.lower[j], problem.upper[j]);
                moves[i] -= alpha * uphill[i];
            });
            team::each(face.rank - first, [&](int d) { face.slope[first + d] *= 1 - alpha; });
            if (stop.index < 0) {
                break;
            }
            hold(stop.index);
        }
    }

    ROUTINE void hold(int i) {
        const int j = face.variable[i];
        if (!face.image) {
            add_hessian(face.variable + i, moves + i, 1);
        }
        team::once([&] {
            travel[j] += moves[i];
            moves[i] = moves[face.size - 1];
        });
        face.hold(i);
        team::once([&] { mark(j); });
    }

    // g += H times a step in some of the variables.
    ROUTINE void add_hessian(const int* variables, const double* step, int count) {
        const Matrix& A = problem.A;
        if (A.is_banded) {
            for (int i = 0; i < count; i++) {
                const int* span = A.spans + 2 * variables[i];
                add(step[i], A.row(variables[i]) + span[0], g + span[0], step[i] == 0 ? 0 : span[1] - span[0]);
            }
        } else {
            combine([&](int i) { return A.row(variables[i]); }, step, count, problem.width, g, g);
        }
        team::each(problem.sigma > 0 ? count : 0, [&](int i) { g[variables[i]] += problem.sigma * step[i]; });
    }

    // Take the slopes from the residual or the gradient as it is now, and walk.
    ROUTINE void newton_step() {
        gather_gradient();
        auto keep = [&](int d, double product) { face.slope[d] = product; };
        dots([&](int d) { return face.direction(d); }, face.rank, face.vector, face.length(), keep);
        walk(0);
    }

    KERNEL void minimize() {
        if (face.rank > 0) {
            newton_step();
            follow();
        }
    }

    // Bring the gradient up to date.
    ROUTINE void follow() {
        if (face.image) {
            // The residual of a heavy row is far below the rounding of the step, so that is projected out too.
            newton_step();
            point.differentiate(point.y, pool, pooled);
        } else {
            add_hessian(face.variable, moves, face.size);
        }
        team::each(face.size, [&](int i) {
            travel[face.variable[i]] += moves[i];
            moves[i] = 0;
        });
    }

    // Ending.

    // Remove what rounding has left of the distances to bounds and of the gaps in the sums, and measure the error.
    ROUTINE void settle(bool snaps, bool keeps_y) {
        const bool has_y = keeps_y && !problem.is_gram;
        if (has_y && !face.image) {
            point.add_product(travel, point.y);
        }
        const double reach = settings.dust * sqrt(team::sum(snaps ? face.size : 0, [&](int i) {
                                 const int j = face.variable[i];
                                 return x[j] * x[j] * problem.A.squares[j];
                             }));
        for (int i = face.size - 1; i >= 0; i--) {
            const int j = face.variable[i];
            const bool up = room(j, true) < room(j, false);
            if (room(j, up) < reach * problem.unit[j] &&
                (problem.cohort[j] < 0 || face.members(problem.cohort[j]) > 1)) {
                team::once([&] { x[j] = up ? problem.upper[j] : problem.lower[j]; });
                face.hold(i);
            }
        }
        for (int c = 0; c < problem.cohorts; c++) {
            close_gap(c, [&](int j, double) { return is_inside(j) ? fabs(x[j]) : -1.0; });
        }
        error = point.measure(face, has_y);
    }

    ROUTINE void report(Index index) {
        if (is_ray || error == HUGEST) {
            error = point.measure(face, false);
        }
        double dual = 0;
        team::each(n, [&](int j) {
            const double z = point.reduced(face, j);
            const double slope = point.slope(face, j);
            const bool is_high = room(j, true) == 0 && (room(j, false) > 0 || z < 0);
            batch.x(index, j) = x[j];
            batch.g(index, j) = g[j];
            batch.z(index, j) = is_ray ? 0.0 : z - slope;
            batch.x_stat(index, j) = is_inside(j) ? 0 : is_high ? 1 : -1;
            dual = larger(dual, fabs(slope));
        });
        team::each(is_ray ? face.size : 0, [&](int i) {
            const double entry = face.direction(face.rank - 1)[face.image + i];
            batch.z(index, face.variable[i]) = face.slope[face.rank - 1] > 0 ? -entry : entry;
        });
        team::each(problem.o, [&](int i) {
            const bool is_missing = batch.w.first && problem.w[i] == 0 && !is_finite(batch.b(index, i));
            batch.r(index, i) = is_missing ? batch.b(index, i) : point.y[i];
        });
        double primal = 0;
        for (int c = 0; c < problem.cohorts; c++) {
            const double sum = team::sum(n, [&](int j) { return problem.cohort[j] == c ? x[j] : 0; });
            primal = larger(primal, fabs(sum - problem.totals[c]));
            team::once([&] { batch.y(index, c) = face.anchor[c] < 0 ? 0.0 : g[face.anchor[c]]; });
        }
        const double misfit = problem.is_gram ? (dot(x, point.y, problem.width) - dot(x, problem.b, problem.width)) / 2
                                              : dot(point.y, point.weighted, problem.height) / 2;
        const double further = team::sum(problem.has_terms ? n : 0, [&](int j) {
            const double away = x[j] - problem.x_s[j];
            return problem.linear[j] * x[j] + problem.sigma * away * away / 2;
        });
        Outcome outcome = steps >= settings.steps ? CUT_SHORT : MEASURED;
        outcome = is_ray ? RAY : point.is_drowned() ? DOUBTFUL : outcome;
        const double figures[FIGURES] = {double(is_finite(misfit + further) && error == error ? outcome : DECLINED),
                                         error,
                                         steps,
                                         misfit + further,
                                         misfit,
                                         team::agreed({dual, 0}).value,
                                         primal};
        team::each(FIGURES, [&](int i) { batch.figures(index, i) = figures[i]; });
    }
};

}  // namespace gx
